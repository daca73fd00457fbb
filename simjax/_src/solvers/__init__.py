"""The solvers: what they all share, and a folder for each family."""
