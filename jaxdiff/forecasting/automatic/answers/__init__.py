"""From quantiles to paths, ceilings, peaks and a track record."""
