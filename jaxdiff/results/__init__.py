"""What estimators return, and everything computed from it."""
