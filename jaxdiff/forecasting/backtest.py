"""`backtest`: forecast from every past origin, with all windows of all series in one batch a model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np

from jaxdiff import limits
from jaxdiff.batch import cluster, memory, progress
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.data.reading import Source, as_data
from jaxdiff.dynamics.noise import NoiseName
from jaxdiff.dynamics.observations import On
from jaxdiff.dynamics.priors import Attributes, design_of
from jaxdiff.dynamics.problem import Problem, pose
from jaxdiff.dynamics.spec import Precision
from jaxdiff.errors import JaxdiffError, held_warnings, listing, unknown, unused, warn
from jaxdiff.estimation.bootstrap import TOLERATED_FAILURES, bootstrapped
from jaxdiff.estimation.drift import DriftChoice, fit_drifting, posing, wants_drift
from jaxdiff.estimation.fitting import fit_windows
from jaxdiff.estimation.posterior.density import noise_prior
from jaxdiff.estimation.posterior.sample import check_attributes, refuse_pooling, sampled
from jaxdiff.estimation.posterior.smc import sample_windows
from jaxdiff.estimation.resampling import checked_scheme
from jaxdiff.forecasting.automatic.forecast import Automatic, usual_horizon
from jaxdiff.forecasting.baselines import BASELINES, Baseline
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.forecasting.scores import Backtest
from jaxdiff.forecasting.windows import Projection, Windows, slid
from jaxdiff.models.base import Model, require_model
from jaxdiff.models.catalogue import model_named
from jaxdiff.notes import Note
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Levels, checked_levels
from jaxdiff.results.paths import Bands
from jaxdiff.results.predictor import predict
from jaxdiff.results.scenario import RECORDED

_COPIES = 16  # of a window's points, that are held while it is fitted
_DRIFTING_COPIES = 1600  # each window of a drifting model holds a thousand draws
# A pooled posterior is sampled at every cut-off, so it gets no more draws than an interval needs.
_CHAINS = 2
_DRAWS = 200
_REPLICATES = 400
_MOST_NAMED = 3
_SAMPLED_COPIES = 1000  # each window holds its draws


if TYPE_CHECKING:
    from distributed import Client

Uncertainty = Literal["wald", "bootstrap", "bayes"]
Entry = Model | Baseline | Automatic
_FUTURES = ("hold", "actual")
_LEAST_TRAINING = 6  # points, by default


def backtest(
    models: Sequence[Entry | str] | Mapping[str, Entry | str] | Entry | str,
    data: Data | Source,
    *,
    horizon: int | None = None,
    min_train: int | None = None,
    step: int = 1,
    window: int | None = None,
    level: Levels = (80, 95),
    on: On | None = None,
    noise: NoiseName | None = None,
    drift: DriftChoice = False,
    default_priors: bool = False,
    pool: bool = False,
    attributes: Attributes = None,
    covariates: Literal["hold", "actual"] = "hold",
    client: "Client | None" = None,
    dtype: Precision = "float64",
    uncertainty: Uncertainty | None = None,
) -> Backtest:
    """Refit at each past origin on what was known then, and compare the forecasts with what happened.

    Args:
        models: Models, baselines, `Automatic()` or their command-line names; a list, or a dict by name.
        data: What `read` returns, or anything that it takes.
        horizon: Steps to forecast from each origin.
        min_train: Points before the first origin, from the first positive value. The default is
            `window`, or else half the usual length and at least six.
        step: Points from one origin to the next.
        window: Train on only this many of the latest points. By default the window expands.
        level: The intervals to score. An empty tuple skips them, which is faster.
        on: As for `fit`, for each entry that is a model.
        noise: As for `fit`, for each entry that is a model.
        drift: As for `fit`, for each entry that is a model.
        default_priors: As for `fit`, for each entry that is a model.
        pool: Sample each model's pooled posterior at every cut-off, from all that was known by then.
        attributes: As for `sample`.
        covariates: "hold" keeps each at its value at the cut-off. "actual" uses those that then occurred, as
            if they had been planned.
        client: A Dask client to run on.
        dtype: As for `fit`, for each entry that is a model.
        uncertainty: Where each model's intervals come from: "wald" (the default), "bootstrap" or "bayes". A
            window whose posterior does not converge is left out, with a warning.

    Returns:
        A `Backtest`, with the forecasts and their scores.

    Examples:
        >>> scores = jd.backtest(["bass", "last-value"], jd.datasets.load("televisions"), horizon=2).scores()
    """
    data = as_data(data).as_series()
    if data.at_risk is not None and window is not None:
        raise JaxdiffError(
            "A retention curve must start at age 0, so it cannot be fitted on a sliding window. Leave "
            "window out."
        )
    if covariates not in _FUTURES:
        raise unknown("choice of covariates", covariates, _FUTURES)
    entries = _named(models)
    levels = checked_levels(level)
    refuse_if_all_faulty(data.names, data.faults)
    windows = replace(_windows(data, min_train, step, window), knows_covariates=covariates == "actual")
    horizon = limits.horizon(usual_horizon(data) if horizon is None else horizon, len(windows.rows))
    check_attributes(attributes, pool, drift)
    if not any(isinstance(entry, Model) for entry in entries.values()):
        if wants_drift(drift):
            raise JaxdiffError(
                "Only a fitted model can drift, and there is none here. Add one, such as Bass."
            )
        unused(
            "without a fitted model",
            on=on,
            noise=noise,
            default_priors=default_priors,
            pool=pool,
            uncertainty=uncertainty,
        )
    settings = {"on": on, "noise": noise, "default_priors": default_priors}
    _check_uncertainty(uncertainty, drift, pool)
    estimator = Estimator.of(
        data.kind, settings, drift, pool, attributes, uncertainty or ("wald" if levels else None)
    )
    if wants_drift(drift) or pool or uncertainty == "bayes":
        unused("on a posterior or with drift, which need float64", dtype=dtype != "float64")
    else:
        estimator = estimator._replace(dtype=dtype)
    found = {}
    with cluster.using(client), progress.bar("Backtesting", len(entries)) as advance:
        for name, entry in entries.items():
            if isinstance(entry, Model):
                found[name], is_unsettled = _projected(entry, windows, horizon, levels, estimator)
                _report_unsettled(name, is_unsettled, windows)
            else:
                found[name] = entry._project(windows, horizon, levels)
            _report_failures(name, found[name].faults, windows)
            advance(1)
    return Backtest(windows, found, levels)


def _check_uncertainty(uncertainty: Uncertainty | None, drift: DriftChoice, pool: bool) -> None:
    if uncertainty not in (None, *get_args(Uncertainty)):
        raise unknown("uncertainty", uncertainty, get_args(Uncertainty))
    if uncertainty in ("wald", "bootstrap") and (pool or wants_drift(drift)):
        text = "A pooled or a drifting model makes its own intervals. Leave the uncertainty out."
        raise JaxdiffError(text)


def entry_named(name: str, **settings: Any) -> Entry:
    """A model, a baseline or the automatic forecast, by its command-line name."""
    others: dict[str, Any] = {"auto": Automatic, "automatic": Automatic, **BASELINES}
    key = name.strip().lower().replace("_", "-")
    if key not in others:
        return model_named(name, also=["auto", *BASELINES], **settings)
    try:
        return others[key](**settings)
    except TypeError:
        raise JaxdiffError(f"{name} has no setting {listing(settings)}. Leave it out.") from None


def _named(models: Any) -> dict[str, Entry]:
    def resolved(entry: Any) -> Entry:
        entry = Automatic() if entry is forecast else entry_named(entry) if isinstance(entry, str) else entry
        return entry if isinstance(entry, Baseline | Automatic) else require_model(entry)

    if not isinstance(models, Mapping | list | tuple):
        models = [models]
    if isinstance(models, Mapping):
        named = {name: resolved(entry) for name, entry in models.items()}
    else:
        named = {entry.name: entry for entry in map(resolved, models)}
    if len(named) < max(len(models), 1):
        raise JaxdiffError("Pass one or more different models, or a dict that gives each its own name.")
    return named


def _windows(data: Data, min_train: int | None, step: int, window: int | None) -> Windows:
    first = data.first_positive
    step = limits.count(step, "step", limits.POINTS)
    lives = (data.lengths - first) * (data.faults == "")
    size = None if window is None else limits.count(window, "window", limits.POINTS, least=3)
    if min_train is None:
        min_train = size or max(int(np.median(lives)) // 2, _LEAST_TRAINING)
    if limits.count(min_train, "min_train", limits.POINTS) >= lives.max():
        raise JaxdiffError(
            Note(
                f"The longest series has {lives.max()} points from its first positive value, so training "
                f"on {min_train} leaves nothing to forecast. Add data, or train on fewer points.",
                "min_train",
            )
        )
    held = np.arange(data.times.shape[1]) + 1 - first[:, None]
    rows, points = np.nonzero(
        (held >= min_train) & (held < lives[:, None]) & ((held - min_train) % step == 0)
    )
    limits.at_most(
        len(rows) * data.times.shape[1], 10 * limits.CELLS, "points in all windows", "Raise `step`."
    )
    return Windows(data, rows, points, size)


def _report_failures(name: str, faults: np.ndarray, windows: Windows) -> None:
    failed = faults[faults != ""]
    if len(failed) == len(faults):
        raise JaxdiffError(f"{name} could not forecast from any origin. {failed[-1]}")
    if len(failed):
        warn(
            f"{name} could not forecast from {len(failed):,} of {len(faults):,} origins, which are not "
            f"scored: {_origins(windows, faults != '')}. {failed[0]}"
        )


def _report_unsettled(name: str, is_unsettled: np.ndarray, windows: Windows) -> None:
    if is_unsettled.any():
        warn(
            f"{name} did not converge at {is_unsettled.sum():,} of {len(is_unsettled):,} origins: "
            f"{_origins(windows, is_unsettled)}. Their forecasts are scored as they stood. Priors may help."
        )


def _origins(windows: Windows, is_chosen: np.ndarray) -> str:
    source = windows.source
    chosen = np.flatnonzero(is_chosen)
    named = [
        f"{source.names[windows.rows[each]]} to {source.clock.text_at(windows.cutoffs[each])}"
        for each in chosen[:_MOST_NAMED]
    ]
    return listing(named + [f"{len(chosen) - _MOST_NAMED:,} more"] * (len(chosen) > _MOST_NAMED))


# A model in a backtest: which windows are fitted together, and by what.


class Estimator(NamedTuple):
    fit: Callable[[Problem], Inference]
    settings: dict[str, Any]  # for `pose`
    copies: int
    pools: bool
    dtype: Precision = "float64"

    @classmethod
    def of(
        cls,
        kind: str,
        settings: dict[str, Any],
        drift: DriftChoice,
        pool: bool,
        attributes: Attributes,
        uncertainty: Uncertainty | None,
    ) -> Estimator:
        """`settings` are `on`, `noise` and `default_priors`, as the user gave them.

        With no `uncertainty`, only the curve is wanted.
        """
        noise = settings["noise"]
        if wants_drift(drift):
            fit = partial(
                _sampled_with_drift if uncertainty == "bayes" else fit_drifting,
                drift=drift,
                noise=noise,
                pool=pool,
            )
            return cls(fit, posing(kind, noise, on=settings["on"]), _DRIFTING_COPIES, pool)
        settings = settings | {"noise": noise or "normal"}
        if pool:
            return cls(partial(_pooled, attributes), settings | {"default_priors": True}, _COPIES, pool)
        if uncertainty == "bayes":
            return cls(sample_windows, settings | {"default_priors": True}, _SAMPLED_COPIES, pool)
        if uncertainty == "bootstrap":
            return cls(_bootstrapped, settings, _SAMPLED_COPIES, pool)
        return cls(partial(fit_windows, uncertain=uncertainty is not None), settings, _COPIES, pool)


def _bootstrapped(problem: Problem) -> Inference:
    inference = fit_windows(problem, uncertain=True)
    if not problem.spec.free:
        return inference
    with held_warnings():  # they speak of series, and the backtest names the windows
        drawn = bootstrapped(inference, _REPLICATES, checked_scheme(None, problem.spec.noise), 0)
    assert drawn.draws is not None
    drawn.estimate.status[np.isnan(drawn.draws.values[..., 0]).mean(axis=1) > TOLERATED_FAILURES] = (
        "not_converged"
    )
    return drawn


def _sampled_with_drift(problem: Problem, **settings: Any) -> Inference:
    with held_warnings():  # as for the bootstrap
        return fit_drifting(problem, chains=_CHAINS, **settings)


def _pooled(attributes: Attributes, problem: Problem) -> Inference:
    problem = problem.for_sampling()
    with held_warnings():  # so few draws would fail the checks
        design = design_of(problem.data, attributes, problem.usable)
        return sampled(problem, noise_prior(problem, None, None), design, _CHAINS, _DRAWS, 0, retries=False)


def _projected(
    model: Model, windows: Windows, horizon: int, levels: tuple[float, ...], estimator: Estimator
) -> tuple[Projection, np.ndarray]:
    """And whether each window was forecast from an estimate that had not converged."""
    source = windows.source
    count = len(windows.rows)
    found = Projection(Bands.blank(count, horizon, levels), np.full(count, "", object))
    is_unsettled = np.zeros(count, bool)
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
            inference = estimator.fit(problem.in_precision(estimator.dtype))
            bands = predict(
                inference, horizon, levels, dict.fromkeys(problem.model.covariates or (), RECORDED)
            )
            found.bands.filled(served, Bands(*(array[..., place, :] for array in bands)))
            faults = np.where(inference.estimate.steps > 0, "", inference.estimate.message)
            # A pooled window has too few draws for the usual checks.
            failed_checks = (
                (inference.estimate.status == "not_converged") & (faults == "") & (not estimator.pools)
            )
            is_unsettled[served] = np.repeat(failed_checks, members)[place]
        found.faults[served] = np.repeat(faults, members)[place]
    return found, is_unsettled


class Batch(NamedTuple):
    served: np.ndarray  # the windows
    place: np.ndarray  # of each among the series
    series: np.ndarray
    cutoffs: np.ndarray
    members: int  # series that are fitted jointly


def _separate_batches(windows: Windows, horizon: int, copies: int) -> Iterator[Batch]:
    count = len(windows.rows)
    at_once = memory.at_once(copies * (windows.source.times.shape[1] + horizon))
    # A window starts from the one before it, so a series is split only if it is too long for one batch.
    firsts = np.searchsorted(windows.rows, windows.rows)
    places = np.arange(count)
    batch = (firsts + (places - firsts) // at_once * at_once) // at_once
    for served in np.split(places, np.flatnonzero(np.diff(batch)) + 1):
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
