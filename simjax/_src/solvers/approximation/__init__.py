"""Stochastic approximation: small steps down noisy gradients."""
