"""What a panel's own past says about the forecast's errors: where it is biased, and how wide it should be."""
