"""How well a curve explains the observations."""
