"""Discrete-event models."""
