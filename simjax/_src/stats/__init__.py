"""Estimates with their errors, and the statistics of a sample."""
