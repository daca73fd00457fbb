"""The laws, each defined once."""
