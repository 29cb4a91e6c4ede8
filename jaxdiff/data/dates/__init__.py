"""Everything about dates: one label, a column of them, their parts, and calendar periods."""
