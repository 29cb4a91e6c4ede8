"""From a file or a table of any library to a pandas frame of raw cells."""
