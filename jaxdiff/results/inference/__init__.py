"""What an estimator learnt, as arrays, and how far it can be trusted."""
