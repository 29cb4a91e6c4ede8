"""What the user did not say. Each guess notes why it chose."""
