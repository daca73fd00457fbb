"""Searches that sample points, simulate them, and keep an archive of what they saw."""
