"""pymc-marketing's Bass posterior with nutpie, for counts on standard input."""

import json
import sys

import numpy as np
from pymc_extras.prior import Prior
from pymc_marketing.bass.model import create_bass_model
from pymc_timing import timed_routes

counts = np.array(json.load(sys.stdin))
# It scores the density at each time, so mid-period times make that the period's sales.
t = np.arange(len(counts)) + 0.5
priors = {
    "m": Prior("LogNormal", mu=11.5, sigma=1),
    "p": Prior("LogNormal", mu=-5, sigma=1),
    "q": Prior("LogNormal", mu=-2.5, sigma=1),
    "likelihood": Prior("Poisson"),
}
model = create_bass_model(t, counts, priors, {"T": t})
print(json.dumps(timed_routes(model, ["m", "p", "q"])))
