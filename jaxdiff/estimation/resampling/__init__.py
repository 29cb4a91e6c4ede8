"""`bootstrap`, and the ways of making replicates of the data."""
