"""The best path of each decision, by gradients through the solver."""
