"""A parameter's setting: a fixed value, a prior, or a collection of them."""

import math
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.parameters import Between, Parameter

ESTIMATE = "estimate"
SIGNS = {"positive": 1, "negative": -1}


def is_distribution(setting: object) -> bool:
    return hasattr(setting, "log_prob") and hasattr(setting, "support")


def is_sign(setting: object) -> bool:
    return isinstance(setting, str) and setting in SIGNS


def checked_setting(name: str, parameter: Parameter, setting: Any) -> Any:
    """Validate a fixed value or prior, or a collection of them, and return it in plain types."""
    if isinstance(setting, Mapping | pd.Series):
        return {key: checked_setting(name, parameter, each) for key, each in setting.items()}
    if isinstance(setting, np.ndarray | np.generic | jax.Array):
        setting = setting.tolist()
    if isinstance(setting, list | tuple) and parameter.per_series:
        return [checked_setting(name, parameter, each) for each in setting]
    if setting is None or setting == ESTIMATE or is_distribution(setting):
        return setting
    low, high = parameter.bounds
    if is_sign(setting):
        if low == -math.inf:
            return setting
        raise JaxdiffError(
            f"{name} is always positive. {setting!r} is a setting for an effect, which may have either sign."
        )
    if isinstance(setting, Between):
        allowed = low < setting.lo and setting.hi < high
    elif isinstance(setting, numbers.Real) and not isinstance(setting, bool):
        setting = float(setting)
        allowed = low <= setting <= high and math.isfinite(setting)
    else:
        raise JaxdiffError(
            f"{name} must be a number, Between(lo, hi), a NumPyro distribution or 'estimate', or for an "
            f"effect 'positive' or 'negative', not {setting!r}."
        )
    if not allowed:
        raise JaxdiffError(
            f"{name} must be finite and lie between {low:g} and {high:g}, not {short(setting)}."
        )
    return setting


def frozen(value: Any) -> Hashable:
    if isinstance(value, Mapping):
        return tuple((key, frozen(each)) for key, each in value.items())
    if isinstance(value, np.ndarray | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    try:
        hash(value)
    except TypeError:  # such as an Equinox module that holds arrays
        return id(value)
    return value


def short(value: Any) -> str:
    if isinstance(value, Between):
        return f"Between({value.lo:g}, {value.hi:g})"
    if is_distribution(value):
        return f"{type(value).__name__}(...)"
    if getattr(value, "ndim", 0):
        return "[...]"
    if isinstance(value, dict | list) and len(value) > 2:
        return "{...}" if isinstance(value, dict) else "[...]"
    return f"{value:g}" if isinstance(value, float) else repr(value)
