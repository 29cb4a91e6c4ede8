"""`drift=True`: many Kalman filters a series, weighed by how well each predicted it."""
