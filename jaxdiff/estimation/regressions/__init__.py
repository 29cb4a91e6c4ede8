"""The classic one-step regressions of each period's adoptions on the adopters so far."""
