"""A plan by gradients, against SciPy with finite differences over vectorised NumPy."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize

import jaxdiff as jd
from benchmarks import marketing
from benchmarks.marketing import Market
from benchmarks.measuring import Result, once, warm

_PERIODS = 60
_DRAWS = 1000
_BOUNDS = {"price": (5.0, 30.0), "ads": (0.0, 100.0)}
_UNIT_COST = 4.0
_DISCOUNT = 0.02
_FIRST_PRICE = 10.0


def plan() -> Iterator[Result]:
    """Both optimise on the same draws, and the same NumPy code values both plans."""
    priors = {
        "m": jd.Between(700, 1400),
        "p": jd.Between(0.003, 0.008),
        "q": jd.Between(0.08, 0.16),
        "b_pace_price": jd.Between(-2.2, -1.4),
        "b_p_ads": jd.Between(0.4, 1.0),
        "carry_ads": jd.Between(0.2, 0.6),
        "scale_ads": jd.Between(2, 8),
    }
    belief = jd.prelaunch(marketing.model(**priors), covariates={"price": _FIRST_PRICE}, draws=2 * _DRAWS)
    profit = jd.Profit(unit_cost=_UNIT_COST)
    ours = warm(lambda: jd.plan(belief, _BOUNDS, profit, _PERIODS, discount=_DISCOUNT, draws=_DRAWS), 3)
    markets = Market(**{name: belief.draws[name].to_numpy()[::2] for name in priors})
    worth = np.exp(-_DISCOUNT * np.arange(1, _PERIODS + 1))

    def value(decisions: np.ndarray) -> float:
        price, ads = decisions.reshape(2, -1)
        sales = markets.sales(price, ads, first_price=_FIRST_PRICE).mean(axis=0)
        return ((price - _UNIT_COST) * sales - ads) @ worth

    bounds = np.repeat(list(_BOUNDS.values()), _PERIODS, axis=0)
    start = np.repeat([_FIRST_PRICE, 1.0], _PERIODS)
    found, seconds = once(
        lambda: minimize(lambda each: -value(each), start, method="L-BFGS-B", bounds=bounds)
    )
    ratio = value(ours.value.schedule.to_numpy().T) / -found.fun
    detail = f"{ours.seconds:.2f} s against {seconds:.0f} s; the plan's value is {ratio:.6f} of its"
    work = f"A plan of {_PERIODS} periods and two decisions over {_DRAWS:,} draws"
    yield Result(work, seconds / ours.seconds, "x SciPy", detail, ours.compile_seconds)
