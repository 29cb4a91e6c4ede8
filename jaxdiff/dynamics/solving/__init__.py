"""Calling a model's methods, and integrating its field."""
