"""Stage 1: from a file, or a table of any library, to sheets of raw cells."""
