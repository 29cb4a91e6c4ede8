"""Bass's model estimated by regression: least squares (Bass 1969), or binomial with a cloglog link."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, logit, xlogy

from jaxdiff.data.container import Data, last_of
from jaxdiff.data.reading import Source, as_data, read
from jaxdiff.dynamics.observations import first_fault
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.errors import JaxdiffError, listing, unused
from jaxdiff.models.base import Model
from jaxdiff.models.bass import Bass
from jaxdiff.models.epidemics import SI, Contagion
from jaxdiff.numerics import TINY
from jaxdiff.results import diagnostics
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Estimate, Inference, scattered

_TRIAL_COLUMNS = ["susceptible", "infectious", "cases", "dt"]
# The regressions find these themselves. Until then they are fixed, at values that no data can contradict.
_ANY_SIZE = 1e300
_ANY_START = 0.5
_EDGE = 1e-12  # keeps a share off zero and one
_MOST_ITERATIONS = 100
_CONVERGED = 1e-10
_HIGHEST_FIRST_CHANCE = 0.99
_LOG_HAZARD_RANGE = (-40, 3)  # beyond it a chance rounds to zero or one


# What both regressions share: the periods that they are given, and the fit that they give.


class Periods(NamedTuple):
    """Series x periods."""

    adoptions: np.ndarray
    before: np.ndarray  # adopters at the period's start
    length: np.ndarray
    used: np.ndarray


class Regression(NamedTuple):
    coefficients: np.ndarray
    root: np.ndarray  # of their covariance
    fitted: np.ndarray
    loglik: np.ndarray | None = None
    converged: np.ndarray | bool = True


def _periods_of(model: Model, data: Data, skip_first: bool) -> tuple[Problem, Periods]:
    if data.kind not in ("cumulative", "new") or data.estimate_launch:
        raise JaxdiffError(
            "The regressions need sales or cumulative adopters with a known launch. Use fit() otherwise."
        )
    problem = pose(model, data, on="increments", skip_first=skip_first)
    problem = replace(problem, faults=first_fault(problem.faults, pose(model, data, on="levels").faults))
    used = problem.rows.weight[:, 0] > 0
    lengths = np.diff(problem.seen.times, axis=1)
    if data.kind == "cumulative":
        lengths[:, 0] = problem.seen.times[:, 1]
    adoptions = np.nan_to_num(problem.seen.target[:, 0])
    levels = np.nan_to_num(problem.seen.levels[:, 0])
    return problem, Periods(
        adoptions, levels - adoptions, np.where(lengths > 0, lengths, 1), used & (lengths > 0)
    )


def _square_root(wide: np.ndarray) -> np.ndarray:
    """Square matrices that have the same product with their transposes."""
    return np.linalg.qr(wide.swapaxes(1, 2)).R.swapaxes(1, 2)


def _as_fit(problem: Problem, found: Regression, slots: list[int]) -> Fit:
    # The faults go into the data, so that a saved fit reopens with the same series unusable.
    problem = replace(problem, data=replace(problem.data, faults=problem.faults))
    spec = problem.spec
    usable = problem.usable
    values = problem.rows.offset[usable]
    fitted = found.fitted[usable, None]
    factor = np.zeros((*values.shape, len(slots)))
    values[:, slots] = found.coefficients[usable]
    factor[:, slots] = found.root[usable]
    z = spec.unconstrain(values, problem.rows.offset[usable], problem.rows.unit[usable])
    deviation = np.linalg.norm(factor[:, slots], axis=-1) / np.abs(
        spec.slope(z, problem.rows.unit[usable], np)
    )
    converged = np.broadcast_to(found.converged, len(problem.faults))[usable]
    status, message = diagnostics.diagnose(problem, deviation, fitted, converged, np.full(len(usable), True))
    dispersion, loglik = diagnostics.score_curve(problem, usable, fitted)
    loglik = loglik if found.loglik is None else found.loglik[usable]
    dispersion *= np.sqrt(problem.counts / problem.degrees_of_freedom)[usable]
    estimate = Estimate(
        values, factor, dispersion, fitted, loglik, np.full(len(usable), spec.steps), status, message
    )
    return Fit(Inference(problem, scattered(estimate, problem), method="regression"))


# The least-squares regression of Bass (1969).


def bass_regression(data: Data | Source, *, skip_first: bool = False) -> Fit:
    """Bass's own estimator: least squares of sales on a + bY + cY², where Y is the adopters so far.

    `derived()` gives a, b and c.

    Args:
        data: Sales or cumulative adopters.
        skip_first: Leave out the first period.

    Returns:
        A `Fit` of `Bass`.

    Examples:
        >>> coefficients = jd.bass_regression(jd.datasets.load("televisions")).derived()
    """
    problem, found = _bass_estimates(as_data(data), skip_first)
    return _as_fit(problem.checked(), found, [0, 1, 2])


def _bass_estimates(data: Data, skip_first: bool) -> tuple[Problem, Regression]:
    problem, periods = _periods_of(Bass(), data, skip_first)
    size = np.maximum(np.abs(periods.before).max(axis=1, keepdims=True), TINY)
    design = (periods.before / size)[..., None] ** np.arange(3) * periods.used[..., None]
    pace = periods.adoptions / periods.length / size * periods.used
    inverse = np.linalg.pinv(design)
    a, b, c = (coefficients := np.einsum("skt,st->sk", inverse, pace)).T
    fitted = np.einsum("stk,sk->st", design, coefficients)
    deviation = np.sqrt(((pace - fitted) ** 2).sum(axis=1) / problem.degrees_of_freedom)

    faults = np.full(len(a), "", object)
    faults[(a <= 0) | ~(c < 0)] = (
        "The regression implies a negative p, so it is no Bass curve. Use fit(Bass(), data)."
    )
    faults[~(c < 0)] = (
        "Sales have not begun to slow (c is not negative), so the regression has no market size m. Use "
        "sample()."
    )
    a = np.where(faults == "", a, 1)
    c = np.where(faults == "", c, -1)
    speed = np.sqrt(b**2 - 4 * a * c)
    m = (b + speed) / (-2 * c)
    dm = np.column_stack([m**0, m, m**2]) / speed[:, None]
    dp = (np.eye(3)[0] - (a / m)[:, None] * dm) / m[:, None]
    jacobian = np.stack([dm * size, dp, dp + np.eye(3)[1]], axis=1)
    root = jacobian @ _square_root(inverse) * deviation[:, None, None]
    found = Regression(np.column_stack([m * size[:, 0], a / m, -m * c]), root, fitted * size * periods.length)
    return replace(problem, faults=first_fault(problem.faults, faults)), found


# The binomial regression of each period's adoptions, with a complementary log-log link.


def cloglog_regression(
    data: Data | Source, m: Any = None, *, pure_contagion: bool = False, skip_first: bool = False
) -> Fit:
    """Binomial regression of each period's adoptions on the share adopted, with a complementary log-log link.

    Args:
        data: Sales or cumulative adopters; or a transmission trial, as a DataFrame with the columns
            susceptible, infectious, cases, dt and optionally total.
        m: The market size: a number, a value for each period, or a function of the time since launch.
            The default is the Bass regression's.
        pure_contagion: Fit only a transmission rate `beta`, with no adoption from outside.
        skip_first: Leave out the first period.

    Returns:
        A `Fit`.

    Examples:
        >>> table = jd.cloglog_regression(jd.datasets.load("televisions")).summary()
    """
    if isinstance(data, pd.DataFrame) and {"susceptible", "infectious"} <= set(data):
        unused("on a transmission trial", m=m, skip_first=skip_first)
        return _trial(data)
    data = as_data(data)
    model: Model = SI(m=_ANY_SIZE, i0=_ANY_START) if pure_contagion else Contagion(m=_ANY_SIZE)
    problem, periods = _periods_of(model, data, skip_first or pure_contagion)
    market, faults = _market(problem, m, skip_first)
    sold = periods.before + periods.adoptions
    for row in np.flatnonzero(((market < sold * (1 - _EDGE)) & periods.used).any(axis=1) & (faults == "")):
        point = np.argmax((sold[row] - market[row]) * periods.used[row])
        faults[row] = (
            f"m is {market[row, point]:,.0f}, below the {sold[row, point]:,.0f} already sold. Raise it."
        )
    faults[((periods.adoptions < 0) & periods.used).any(axis=1)] = (
        "Adoptions are counts here and cannot be negative."
    )
    problem = replace(problem, faults=first_fault(problem.faults, faults)).checked()
    used = periods.used & (problem.faults == "")[:, None]
    share = np.where(used, periods.before / market, 0.5)
    last = problem.seen.lengths
    if pure_contagion:
        found = _transmission(periods.adoptions, market - periods.before, share, periods.length, used)
        # The curve is pinned to the last observation, which is where a forecast continues from.
        reached = np.clip(last_of(sold / market, last), _EDGE, 1 - _EDGE)
        fixed = {"i0": expit(logit(reached) - found.coefficients[:, 0] * problem.seen.times[:, -1])}
    else:
        design = np.stack([np.ones_like(share), share], axis=-1)
        found = _cloglog(periods.adoptions, market - periods.before, design, np.log(periods.length), used)
        fixed = {}
    return _with_fixed(problem, found, fixed | {"m": last_of(market, last)})


def _market(problem: Problem, m: Any, skip_first: bool) -> tuple[np.ndarray, np.ndarray]:
    """The market size in each period, and each series' fault."""
    times = problem.seen.times[:, 1:]
    faults = np.full(len(problem.faults), "", object)
    if m is None:
        bass, found = _bass_estimates(problem.data, skip_first)
        return found.coefficients[:, :1] + 0 * times, bass.faults.copy()
    try:
        path = np.asarray(np.vectorize(m)(times) if callable(m) else m, np.float64)
    except TypeError, ValueError:
        path = np.array(np.nan)
    if path.ndim == 1 and (problem.seen.lengths == len(path)).all():
        path = np.pad(path, (0, times.shape[1] - len(path)), "edge")
    elif path.ndim == 1:
        raise JaxdiffError(
            f"m needs one value for each of the {problem.seen.lengths.max()} periods from launch."
        )
    if not (np.isfinite(path) & (path > 0)).all():
        raise JaxdiffError("m must be a positive number, one for each period, or a function of time.")
    return path + 0 * times, faults


def _cloglog(
    cases: np.ndarray, trials: np.ndarray, design: np.ndarray, offset: np.ndarray, used: np.ndarray
) -> Regression:
    """Iteratively reweighted least squares. Errors are scaled by Pearson's dispersion."""
    used = used & (trials > 0)
    cases = np.where(used, cases, 0.5)
    trials = np.where(used, trials, 1)
    observed = cases / trials
    typical = (observed * used).sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1, keepdims=True), 1)
    predictor = np.log(-np.log1p(-np.clip((observed + typical) / 2, _EDGE, _HIGHEST_FIRST_CHANCE)))
    for _ in range(_MOST_ITERATIONS):
        hazard = np.exp(np.clip(predictor, *_LOG_HAZARD_RANGE))
        chance = -np.expm1(-hazard)
        slope = hazard * np.exp(-hazard)
        root_weight = used * slope * np.sqrt(trials / (chance * np.exp(-hazard)))
        inverse = np.linalg.pinv(design * root_weight[..., None])
        coefficients = np.einsum(
            "skt,st->sk", inverse, root_weight * (predictor - offset + (observed - chance) / slope)
        )
        previous = predictor
        predictor = np.einsum("stk,sk->st", design, coefficients) + offset
        if (converged := (np.abs(predictor - previous) * used).max(axis=1) < _CONVERGED).all():
            break
    pearson = ((root_weight * (observed - chance) / slope) ** 2).sum(axis=1) / np.maximum(
        used.sum(axis=1) - design.shape[-1], 1
    )
    ways = gammaln(trials + 1) - gammaln(cases + 1) - gammaln(np.maximum(trials - cases, 0) + 1)
    loglik = (used * (ways + xlogy(cases, chance) - (trials - cases) * hazard)).sum(axis=1)
    root = _square_root(inverse) * np.sqrt(pearson)[:, None, None]
    return Regression(coefficients, root, used * trials * chance, loglik, converged)


def _transmission(
    cases: np.ndarray, trials: np.ndarray, share: np.ndarray, length: np.ndarray, used: np.ndarray
) -> Regression:
    offset = np.log(length * np.where(share > 0, share, 1))
    found = _cloglog(cases, trials, np.ones((*share.shape, 1)), offset, used & (share > 0))
    beta = np.exp(found.coefficients)
    return found._replace(coefficients=beta, root=found.root * beta[..., None])


def _trial(table: pd.DataFrame) -> Fit:
    if missing := [name for name in _TRIAL_COLUMNS if name not in table]:
        raise JaxdiffError(f"A transmission trial also needs the column {listing(missing)}.")
    susceptible, infectious, cases, length = (
        table[_TRIAL_COLUMNS].apply(pd.to_numeric, errors="coerce").to_numpy(float).T
    )
    total = table["total"].to_numpy(float) if "total" in table else susceptible + infectious
    valid = (
        (cases >= 0)
        & (cases <= susceptible)
        & (length > 0)
        & (total >= susceptible + infectious)
        & (total > 0)
    )
    if not (valid & ((infectious > 0) | ((infectious == 0) & (cases == 0)))).all():
        raise JaxdiffError(
            "Each row needs dt > 0, cases between 0 and susceptible, and someone infectious if there are "
            "cases."
        )
    # Rows may come from separate pens, so they are numbered and not laid end to end in time.
    data = read(pd.Series(cases, np.arange(1, len(cases) + 1), name="cases"), kind="new", launch=0)
    problem = pose(SI(m=_ANY_SIZE, i0=_ANY_START), data, on="increments").checked()
    width = problem.rows.target.shape[-1]
    padded = [
        np.pad(array, (0, width - len(array)), "edge")[None]
        for array in (cases, susceptible, infectious / total, length)
    ]
    found = _transmission(*padded, problem.rows.weight[:, 0] > 0)  # type: ignore[call-arg]
    return _with_fixed(
        problem, found, {"m": np.array([max(total.max(), cases.sum())]), "i0": (infectious / total)[:1]}
    )


def _with_fixed(problem: Problem, found: Regression, fixed: dict[str, np.ndarray]) -> Fit:
    """The fit, once the placeholders in its model are replaced by each series' values."""
    usable = problem.faults == ""
    settings = {
        name: dict(zip(problem.data.names, np.where(usable, values, 1.0))) for name, values in fixed.items()
    }
    model = problem.model.replace(
        **{name: own if len(own) > 1 else [*own.values()][0] for name, own in settings.items()}
    )
    posed = replace(pose(model, problem.data, **problem.settings), faults=problem.faults)
    return _as_fit(posed, found, posed.spec.free)
