"""Passes over a model's jaxpr."""
