"""Scalar functions, written in operations that every vector unit has."""
