"""Finding the best parameters: starts, descent, and the grid that is fine enough."""
