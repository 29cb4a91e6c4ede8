"""Reading tables and time axes. Nothing here imports JAX."""
