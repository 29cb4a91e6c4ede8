"""innovate's Bass fit, for running totals on standard input."""

import json
import sys
import time

import numpy as np
from innovate.diffuse.bass import BassModel
from innovate.fitters.scipy_fitter import ScipyFitter

totals = np.array(json.load(sys.stdin))
# Its curve starts from zero at the first time given.
totals = np.pad(totals, ((0, 0), (1, 0)))
t = np.arange(totals.shape[1], dtype=float)
models = [BassModel() for _ in totals]
start = time.perf_counter()
for model, total in zip(models, totals):
    ScipyFitter().fit(model, t, total)
seconds = time.perf_counter() - start
errors = [float(((np.ravel(model.predict(t)) - total) ** 2).sum()) for model, total in zip(models, totals)]
print(json.dumps({"seconds": seconds, "sse": errors}))
