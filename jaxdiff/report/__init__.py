"""The HTML report and the files written beside it."""
