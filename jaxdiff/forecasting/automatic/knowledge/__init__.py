"""What else is known: caps, the rest of the panel, and earlier products."""
