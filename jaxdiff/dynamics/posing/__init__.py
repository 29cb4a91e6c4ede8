"""From a model and data to the rows that programs run on."""
