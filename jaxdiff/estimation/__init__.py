"""Ways to learn parameters from data."""
