"""Methods that move a current point by random proposals."""
