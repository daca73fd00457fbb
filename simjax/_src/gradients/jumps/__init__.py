"""The jump estimator: the pathwise gradient, plus what the jumps of the path add."""
