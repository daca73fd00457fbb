"""Sample average approximation: deterministic optimization on a frozen sample."""
