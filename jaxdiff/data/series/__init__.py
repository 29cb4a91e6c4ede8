"""Stage 4: from tidy rows to the arrays of `Data`, gathered into periods if need be."""
