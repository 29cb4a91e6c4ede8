"""Stage 2: from a sheet of cells to a table with named columns. Nothing here guesses."""
