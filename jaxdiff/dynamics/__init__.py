"""Solving models and scoring them against observations."""
