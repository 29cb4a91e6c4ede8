"""A fit as pandas tables."""
