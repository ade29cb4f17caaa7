"""A config over many values: its points, their table, and their diagram."""
