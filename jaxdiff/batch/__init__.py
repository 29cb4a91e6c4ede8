"""Running one pure function over many rows."""
