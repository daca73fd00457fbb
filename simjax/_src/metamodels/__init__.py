"""Metamodels, and designs on which to fit them."""
