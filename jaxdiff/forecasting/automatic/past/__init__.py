"""A series' past, as the forecaster sees it."""
