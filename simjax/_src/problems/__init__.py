"""The ready problems."""
