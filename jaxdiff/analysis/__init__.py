"""Questions put to a finished fit: what its customers are worth, and how its rivals relate."""
