"""A fitted retention curve as each age's log-odds of leaving, on which every other effect is added."""

from functools import partial

import numpy as np
from scipy.special import logit

from jaxdiff.batch.runner import bucket
from jaxdiff.dynamics import evaluate
from jaxdiff.dynamics.evaluate import Query
from jaxdiff.dynamics.scoring.losses import chances
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.inference.spread import Spread

_NUDGE = 1e-4


def leaving_odds(inference: Inference, row: int, oldest: int, draws: int = 0) -> Spread:
    """At the ages 1 to `oldest`, with the fit's slopes or its draws as the first axis."""
    rows = np.array([row])
    own = inference.problem.rows
    ages = np.minimum(np.arange(1.0, bucket(oldest) + 2), oldest)[None]
    axes = Query(None, ages, own.times[rows], own.covariates[rows])
    compute = partial(evaluate.evaluate, evaluate.levels, inference.problem.spec)
    shares = inference.propagate(compute, rows, axes, draws).pick(lambda found: found[0, ..., 0, :oldest])
    point = logit(chances(shares.point))
    if shares.draws is not None:
        return Spread(point, None, logit(chances(shares.draws)))
    return Spread(point, (logit(chances(shares.point + _NUDGE * shares.slopes)) - point) / _NUDGE, None)
