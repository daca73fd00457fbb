"""A problem: its decisions, its objective and its constraints."""
