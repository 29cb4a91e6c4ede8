"""Training of the panel's correction."""
