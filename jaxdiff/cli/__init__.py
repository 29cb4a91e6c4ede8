"""The jaxdiff command."""
