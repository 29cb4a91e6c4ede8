"""Stage 3: from a table to one row for each series and time, with its numbers and dates read."""
