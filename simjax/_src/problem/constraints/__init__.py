"""Constraints on the decision, and on the outputs."""
