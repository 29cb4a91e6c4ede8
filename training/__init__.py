"""Training the learnt forecaster: `make weights`."""
