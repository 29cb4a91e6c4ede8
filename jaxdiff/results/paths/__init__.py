"""Sample paths, and all that is read off them: intervals, chances, dates and totals."""
