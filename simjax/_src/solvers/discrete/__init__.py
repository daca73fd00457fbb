"""Searches that use the lattice of whole numbers, or cut the bounds into cells."""
