"""A user's model: tracing it, laying out its decision, and diagnosing its mistakes."""
