"""Where compiled code is kept: in this process, and on disk."""
