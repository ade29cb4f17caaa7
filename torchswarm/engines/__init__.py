"""Engines run a model's laws. They know no model by name, and give the same steps up to rounding."""
