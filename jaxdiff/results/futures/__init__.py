"""A fit's future, whether its parameters are constant or drift."""
