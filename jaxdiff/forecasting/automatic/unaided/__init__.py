"""The forecast of one series from its own past alone."""
