"""Searches that use the lattice of integers, or cut the bounds into cells."""
