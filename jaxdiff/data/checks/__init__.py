"""Stage 5: doubts about the series themselves, whatever their source. Each names its remedy."""
