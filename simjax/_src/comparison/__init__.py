"""Comparing solvers over many runs."""
