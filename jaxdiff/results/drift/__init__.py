"""What a drifting fit says: its future, its milestones, and how its estimates moved."""
