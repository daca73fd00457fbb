"""Sample problems with constraints or risk objectives, solved on the host."""
