"""The catalogue: one file for each family of vector fields."""
