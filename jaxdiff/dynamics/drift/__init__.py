"""A model whose parameters take random steps: its state, its Kalman filter and its sample paths."""
