"""The driver: budget, progress, history, checkpoints and the final evaluation."""
