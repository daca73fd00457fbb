"""Gradient estimators, and the choice among them."""
