"""Peaks, ceilings and other milestones of any model's curve."""
