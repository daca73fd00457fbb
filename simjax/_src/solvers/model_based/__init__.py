"""Model-based search: a sampling family, refitted to weighted candidates."""
