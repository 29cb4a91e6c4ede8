"""The pooled posterior, by sweeps whose cost grows in step with the number of series.

Given the population, series are independent. So in each sweep:

1. NUTS moves every series, as rows of one batch. Those that mix slowly also jump.
2. The population is drawn given the series. This mixes well where their data are strong.
3. Another population is proposed, and the series are carried along with it as far as their data allow. This
   mixes well where the data are weak or the series alike, and Metropolis' rule keeps it exact. Warm-up finds
   which series are better left where they are, and drops this step if it does not pay.

Steps 2 and 3 interweave two parametrisations, after Yu and Meng (2011).
"""
