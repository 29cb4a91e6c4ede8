"""`sample`: the posterior, by NUTS, for separate or pooled series."""
