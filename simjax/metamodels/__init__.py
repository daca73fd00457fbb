"""Cheap functions that stand in for a simulation."""
