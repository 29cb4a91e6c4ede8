"""`jaxdiff app`: a page on this machine, from a file to a report."""
