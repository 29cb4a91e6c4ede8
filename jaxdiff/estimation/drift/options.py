"""What drifts, and which other keywords can go with drift."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxdiff.data.columns import as_list
from jaxdiff.dynamics.noise import noise_named
from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models.parameters import Duration, LogRate, Moment, Parameter, Rate, Size

DriftChoice: TypeAlias = bool | str | Sequence[str]
_REFUSED = {
    "on": "the filter takes in each observation as it was measured, and learns which errors last",
    "autocorrelated": "the filter already learns how much of each error lasts",
    "noise_prior": "the noise is learnt together with the drift, as a share of each value",
}


def wants_drift(drift: Any) -> bool:
    if isinstance(drift, bool | np.bool_):
        return bool(drift)
    if not as_list(drift) or not all(isinstance(name, str) for name in as_list(drift)):
        raise JaxdiffError(f"drift must be True, False or the names of parameters, not {drift!r}.")
    return True


def posing(kind: str, noise: str | None, **others: Any) -> dict[str, Any]:
    """The keywords of `pose` for a drifting fit. Any of `others` that is set is refused."""
    for name, value in others.items():
        if value is not None:
            raise JaxdiffError(f"{name}= does not go with drift: {_REFUSED[name]}. Leave it out.")
    if noise is not None and noise_named(noise).counts:
        raise JaxdiffError(
            f"{noise} noise does not go with drift, because a Kalman filter's errors are continuous. Leave "
            "noise out, and the filter learns how errors grow with the counts."
        )
    return {
        "on": "increments" if kind == "new" else "levels",
        "noise": noise or "normal",
        "default_priors": True,
    }


def drifting_names(problem: Problem, drift: DriftChoice) -> tuple[str, ...]:
    """The parameters that the user named, or else the free ones that set the market's size and pace."""
    parameters = problem.model.parameters
    spec = problem.spec
    free = [name for name in parameters if set(spec.positions(name)) & set(spec.free)]
    if isinstance(drift, bool | np.bool_):
        names = [name for name in free if _sets_size_or_pace(parameters[name])]
        if not names:
            raise JaxdiffError(
                f"{problem.model.name} has no free size or rate, so nothing would drift. Free one, or name "
                "the parameters that should: drift=['name']."
            )
        return tuple(names)
    named = problem.model.elements(as_list(drift))
    for name in named:
        if name not in parameters:
            raise unknown(f"{type(problem.model).__name__} parameter", name, parameters)
        if name not in free:
            raise JaxdiffError(f"{name} is fixed, so it cannot drift. Give it a prior in place of its value.")
    return tuple(name for name in free if name in named)


def _sets_size_or_pace(parameter: Parameter) -> bool:
    if isinstance(parameter, Size):
        return parameter.ceiling
    return isinstance(parameter, Rate | LogRate | Duration) and not isinstance(parameter, Moment)
