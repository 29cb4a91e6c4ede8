"""What a model does at given parameters: its curves, milestones and stability."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxdiff import limits
from jaxdiff.batch.runner import bucket, run
from jaxdiff.dynamics.evaluate import MILESTONES, Query, find_landmarks
from jaxdiff.dynamics.integrate import adaptive, trace
from jaxdiff.dynamics.observations import fault_in, neutral_covariates
from jaxdiff.dynamics.pure import bind, with_covariates
from jaxdiff.dynamics.spec import Slot, Spec
from jaxdiff.errors import JaxdiffError, warn
from jaxdiff.models.base import Array, Model, Outputs, Params, require_model, require_parameters
from jaxdiff.models.calls import by_series, rates
from jaxdiff.models.parameters import checked_setting
from jaxdiff.numerics import ROUNDING_ERROR, TINY


def simulate(
    model: Model,
    params: Mapping[str, Any],
    times: Any,
    *,
    closed_form: bool = True,
    covariates: Mapping[str, Any] | pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The model's outputs at these times since launch.

    A joint model takes a sequence for each per-series parameter, and optionally for "entry". Its columns
    are totals, followed by `active_1`, `active_2` and so on.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        params: A value for each parameter, by name.
        times: Counted from launch.
        closed_form: Use the formula, where there is one.
        covariates: A value of each covariate for each time; in a joint model, perhaps a row of them a series.

    Returns:
        A row for each time, and a column for each output.

    Examples:
        >>> curves = jd.simulate(jd.Bass(), {"m": 100, "p": 0.01, "q": 0.3}, range(31))
    """
    model = with_covariates(require_model(model), covariates)
    try:
        index = pd.Index(np.atleast_1d(times), name="time")
        at = index.to_numpy(float) if index.dtype.kind in "iuf" else np.array([np.nan])
    except TypeError, ValueError:
        at = np.array([np.nan])
    if not len(at) or not np.isfinite(at).all():
        raise JaxdiffError("times must be a sequence of finite numbers, counted from launch.")
    limits.at_most(len(at), limits.ROWS, "times", "Use fewer.")
    if at.min() < 0 and not (model.starts_at_launch or closed_form):
        raise JaxdiffError("The field is integrated from time zero. Use closed_form=True for earlier times.")
    paths = {
        name: np.asarray(covariates[name], float) for name in model.covariates or () if covariates is not None
    }
    for name, path in paths.items():
        if path.shape[-1:] != at.shape:
            raise JaxdiffError(f"Each covariate needs {len(at)} values, one for each time.")
        if fault := fault_in(model, name, path):
            raise JaxdiffError(fault)
    places = np.minimum(np.arange(bucket(len(at))), len(at) - 1)
    padded = jax.tree.map(lambda array: array[..., places], (at, paths))
    row = jax.tree.map(lambda array: array[None], (_checked(model, params), *padded))
    spec = spec_at(model, [params])[0]
    for stiff in (False, True):
        traced = run(_simulate, (spec, closed_form, stiff), row, width=1)
        found = {name: curve[0, ..., : len(at)] for name, curve in traced.items()}
        if all(np.isfinite(curve).all() for curve in found.values()):
            break
    else:
        raise JaxdiffError(
            f"{model.name} has no finite solution at these parameters and times. Check their values."
        )
    _warn_if_backwards(model, found["adopters"][:, np.argsort(at)])
    names = ["adopters", "active", *sorted(found.keys() - {"adopters", "active"})]
    columns = {name: found[name].sum(axis=0) for name in names}
    if model.joint:
        columns |= {
            f"{name}_{i}": curve
            for name in names
            if len(found[name]) == spec.members
            for i, curve in enumerate(found[name], 1)
        }
    return pd.DataFrame(columns, index)


def milestones(model: Model, params: Mapping[str, Any]) -> pd.Series | pd.DataFrame:
    """The peak, chasm, growth span and other milestones; for a joint model, a column for each series.

    Shares are of the eventual total, and a milestone that does not exist is NaN.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        params: A value for each parameter, by name.

    Returns:
        The milestones by name.

    Examples:
        >>> print(f"{jd.milestones(jd.Bass(), dict(m=100, p=0.01, q=0.3)).peak_time:.2f}")
        10.97
    """
    model = require_model(model)
    spec, values = spec_at(model, [params])
    speeds = [
        value
        for slot, value in zip(spec.slots, values[0])
        if slot.name != "launch" and model.parameters[slot.name].time_power == -1
    ]
    lengths = [
        value
        for slot, value in zip(spec.slots, values[0])
        if slot.name == "launch" or model.parameters[slot.name].time_power == 1
    ]
    # Start short: the search only ever lengthens its horizon.
    horizon = max(4 / max(np.abs(speeds).sum(), TINY) if speeds else 0, 2 * np.abs(lengths).max()) or 1.0
    covariates = np.tile(neutral_covariates(model), (1, 2, 1))
    found = find_landmarks(spec, Query(values, np.array([horizon]), np.zeros((1, 2)), covariates)).value
    table = pd.DataFrame({name: found[name][0] for name in MILESTONES}, range(1, spec.members + 1)).T
    return table if model.joint else table[1].rename(model.name)


def eigenvalues(model: Model, params: Mapping[str, Any], state: Any, time: float = 0.0) -> np.ndarray:
    """The eigenvalues of the field's Jacobian at a rest point, given in the model's own state variables.

    Args:
        model: Such as `Bass()`, with any fixed values and priors.
        params: A value for each parameter, by name.
        state: The rest point.
        time: Since launch, for a field that depends on it.

    Returns:
        The eigenvalues. The point is stable if all their real parts are negative.

    Examples:
        >>> bool(jd.eigenvalues(jd.Bass(), {"m": 100, "p": 0.01, "q": 0.3}, 1.0).real.max() < 0)
        True
    """
    model = require_model(model)
    with jax.enable_x64(True):
        par: Params = bind(
            model,
            _checked(model, params),
            jnp.zeros(1),
            dict(zip(model.covariates or (), neutral_covariates(model)[:, None])),
        )
        start, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model.initial(par)))
        point = jnp.asarray(state, float).ravel()
        if point.shape != start.shape:
            raise JaxdiffError(f"The state of {model.name} has {len(start)} numbers, not {len(point)}.")
        jacobian = jax.jacfwd(
            lambda flat: ravel_pytree(rates(model, jnp.asarray(time), unravel(flat), par))[0]
        )(point)
    return np.sort(np.linalg.eigvals(np.asarray(jacobian)))


def spec_at(model: Model, cases: list[Mapping[str, Any]]) -> tuple[Spec, np.ndarray]:
    """A specification whose slots are all given, and each case's values for them."""
    checked = [_checked(model, case) for case in cases]
    with jax.enable_x64(True):
        members = len(
            bind(model, checked[0], jnp.ones(1), dict.fromkeys(model.covariates or (), [1.0])).context.entry
        )
    several = [name for name, each in model.parameters.items() if each.per_series] + ["launch"]
    slots = [
        Slot(name, i)
        for name in [*model.parameters, "launch"]
        for i in (range(members) if name in several else [None])
    ]

    def value_of(slot: Slot, case: Mapping[str, Any]) -> float:
        given = case.get("entry" if slot.name == "launch" else slot.name, 0.0)
        return np.broadcast_to(given, members)[slot.member or 0]

    values = [[value_of(slot, case) for slot in slots] for case in checked]
    return Spec(model.structure(), tuple(slots), members), np.array(values)


def _warn_if_backwards(model: Model, adopters: np.ndarray) -> None:
    # In other models, such as those of rivals, "adopters" may stand for a level that can fall.
    can_reverse = model.covariates or getattr(model, "shocks", ())
    if can_reverse and (np.diff(adopters) < -ROUNDING_ERROR * np.abs(adopters).max()).any():
        warn(
            f"{model.name} runs backwards here, so that sales are negative, as after a steep rise in price. "
            "The model does not hold for so large a change."
        )


def _checked(model: Model, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if not isinstance(params, Mapping | pd.Series):
        raise JaxdiffError(f"params must be a dict from name to value, not {type(params).__name__}.")
    given = require_parameters(model, dict(params.items()))
    values = {name: checked_setting(name, model.parameters[name], value) for name, value in given.items()}
    entry = {"entry": params.get("entry", 0.0)} if model.joint else {}
    return {name: np.asarray(value, float) for name, value in (values | entry).items()}


def _simulate(static: tuple[Spec, bool, bool], _: tuple, row: tuple[dict, Array, dict]) -> Outputs:
    """Each output as series x times; or as one row, if it belongs to a joint model's whole market."""
    (spec, closed_form, stiff) = static
    (params, times, covariates) = row
    par = bind(spec.model, params, times, covariates)
    traced = trace(spec.model, par, times, adaptive(reversible=False, stiff=stiff), closed_form)
    found = jax.vmap(lambda now: by_series(spec.model, now, spec.members), -1, -1)(traced)
    return {
        name: curve if name in traced and traced[name].ndim > 1 else curve[:1]
        for name, curve in found.items()
    }
