"""The checks and timings for a GPU. `python -m experiments.gpu` runs them all."""
