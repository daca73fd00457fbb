"""Ranking and selection."""
