"""A model in a backtest: which windows are fitted together, and by what."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdiff.batch import memory
from jaxdiff.dynamics.priors import Attributes, design_of
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.errors import held_warnings
from jaxdiff.estimation.drift import DriftChoice, fit_drifting, posing, wants_drift
from jaxdiff.estimation.fitting import fit_windows
from jaxdiff.estimation.posterior.density import noise_prior
from jaxdiff.estimation.posterior.sample import refuse_pooling, sampled
from jaxdiff.forecasting.windows import Projection, Windows, slid
from jaxdiff.models.base import Model
from jaxdiff.results.inference import Inference
from jaxdiff.results.paths import Bands
from jaxdiff.results.predictor import predict
from jaxdiff.results.scenario import RECORDED

_COPIES = 16  # of a window's points, that are held while it is fitted
_DRIFTING_COPIES = 1600  # each window of a drifting model holds a thousand draws
# A pooled posterior is sampled at every cut-off, so it gets no more draws than an interval needs.
_CHAINS = 2
_DRAWS = 200


class Estimator(NamedTuple):
    fit: Callable[[Problem], Inference]
    settings: dict[str, Any]  # for `pose`
    copies: int
    pools: bool

    @classmethod
    def of(
        cls,
        kind: str,
        settings: dict[str, Any],
        drift: DriftChoice,
        pool: bool,
        attributes: Attributes,
        uncertain: bool,
    ) -> "Estimator":
        """`settings` are `on`, `noise` and `default_priors`, as the user gave them."""
        noise = settings["noise"]
        if wants_drift(drift):
            fit = partial(fit_drifting, drift=drift, noise=noise, pool=pool)
            return cls(fit, posing(kind, noise, on=settings["on"]), _DRIFTING_COPIES, pool)
        settings = settings | {"noise": noise or "normal"}
        if pool:
            return cls(partial(_pooled, attributes), settings | {"default_priors": True}, _COPIES, pool)
        return cls(partial(fit_windows, uncertain=uncertain), settings, _COPIES, pool)


def _pooled(attributes: Attributes, problem: Problem) -> Inference:
    problem = problem.for_sampling()
    with held_warnings():  # so few draws would fail the checks
        design = design_of(problem.data, attributes, problem.usable)
        return sampled(problem, noise_prior(problem, None, None), design, _CHAINS, _DRAWS, 0, retries=False)


def projected(
    model: Model, windows: Windows, horizon: int, levels: tuple[float, ...], estimator: Estimator
) -> Projection:
    source = windows.source
    count = len(windows.rows)
    found = Projection(Bands.blank(count, horizon, levels), np.full(count, "", object))
    if estimator.pools:
        refuse_pooling(model)
        batches = _pooled_batches(windows)
    else:
        batches = (
            _joint_batches(windows) if model.joint else _separate_batches(windows, horizon, estimator.copies)
        )
    for served, place, series, cutoffs, members in batches:
        data = source.take(series, cutoffs)
        if windows.knows_covariates and source.covariates:
            data = replace(data, covariates=source.covariates.take(series, None))
        if members < model.least_series:
            found.faults[served] = f"{model.name} needs {model.least_series} series that have been launched."
            continue
        data, cut = slid(data, windows.size)
        problem = pose(
            model,
            data,
            members=members,
            skip_first=cut.reshape(-1, members).any(axis=1) & (source.kind != "new"),
            **estimator.settings,
        )
        faults = problem.faults
        if len(problem.usable):
            inference = estimator.fit(problem)
            bands = predict(
                inference, horizon, levels, dict.fromkeys(problem.model.covariates or (), RECORDED)
            )
            found.bands.filled(served, Bands(*(array[..., place, :] for array in bands)))
            faults = np.where(inference.estimate.steps > 0, "", inference.estimate.message)
        found.faults[served] = np.repeat(faults, members)[place]
    return found


class Batch(NamedTuple):
    served: np.ndarray  # the windows
    place: np.ndarray  # of each among the series
    series: np.ndarray
    cutoffs: np.ndarray
    members: int  # series that are fitted jointly


def _separate_batches(windows: Windows, horizon: int, copies: int) -> Iterator[Batch]:
    count = len(windows.rows)
    at_once = memory.at_once(copies * (windows.source.times.shape[1] + horizon))
    for served in np.array_split(np.arange(count), -(-count // at_once)):
        yield Batch(
            served,
            np.arange(len(served)),
            windows.rows[served],
            windows.cutoffs[served],
            1,
        )


def _joint_batches(windows: Windows) -> Iterator[Batch]:
    """At each cut-off a joint model sees the series launched by then. Equal line-ups share a batch."""
    source = windows.source
    cutoffs, group = np.unique(windows.cutoffs, return_inverse=True)
    has_entered = source.first_positive_time <= cutoffs[:, None]
    line_ups, kind_of = np.unique(has_entered, axis=0, return_inverse=True)
    for kind, present in enumerate(line_ups):
        members = np.flatnonzero(present)
        own = np.flatnonzero(kind_of == kind)
        served = np.flatnonzero(kind_of[group] == kind)
        place = np.searchsorted(own, group[served]) * len(members) + np.searchsorted(
            members, windows.rows[served]
        )
        yield Batch(
            served,
            place,
            np.tile(members, len(own)),
            np.repeat(cutoffs[own], len(members)),
            len(members),
        )


def _pooled_batches(windows: Windows) -> Iterator[Batch]:
    """At each cut-off, every series that had begun by then."""
    for cutoff in np.unique(windows.cutoffs):
        served = np.flatnonzero(windows.cutoffs == cutoff)
        begun = np.union1d(np.flatnonzero(windows.source.first_positive_time <= cutoff), windows.rows[served])
        yield Batch(
            served, np.searchsorted(begun, windows.rows[served]), begun, np.full(len(begun), cutoff), 1
        )
