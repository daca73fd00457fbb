"""Decisions that are made in turn."""
