"""Choosing among a few given decisions."""
