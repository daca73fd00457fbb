"""The four ways to run replications, and the one place that chooses among them."""
