"""Sampling schemes and importance sampling."""
