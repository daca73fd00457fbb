"""What can be said of an answer."""
