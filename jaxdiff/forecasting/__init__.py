"""Baselines, backtests and the automatic forecast."""
