"""All that is private. Any of it may change from one release to the next."""
