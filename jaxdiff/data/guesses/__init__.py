"""What the user did not say. Each guess has one file, and notes why it chose."""
