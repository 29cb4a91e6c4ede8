"""A parameter that is an array is held as one labelled number for each element, such as "q[young]".

Every estimator and table then works on plain numbers, and only the model's own methods see the array.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.parameters import Parameter
from jaxdiff.models.weights import Weights


class Elements(NamedTuple):
    shape: tuple[int, ...]
    names: tuple[str, ...]
    network: Weights | None = None  # that the elements are the weights of


def expanded(parameters: Mapping[str, Parameter]) -> tuple[dict[str, Parameter], dict[str, Elements]]:
    scalars: dict[str, Parameter] = {}
    arrays = {}
    for name, parameter in parameters.items():
        if isinstance(parameter, Weights):
            weights = {f"{name}[{place}]": each for place, each in enumerate(parameter.elements(), 1)}
            arrays[name] = Elements((len(weights),), tuple(weights), parameter)
            scalars |= weights
            continue
        if not (axes := parameter.axes):
            scalars[name] = parameter
            continue
        shape = tuple(map(len, axes))
        labels = (",".join(axis[i] for axis, i in zip(axes, place)) for place in np.ndindex(shape))
        arrays[name] = Elements(shape, tuple(f"{name}[{label}]" for label in labels))
        scalars |= dict.fromkeys(arrays[name].names, replace(parameter, shape=()))
    return scalars, arrays


def by_element(arrays: Mapping[str, Elements], given: Mapping[str, Any]) -> dict[str, Any]:
    """Settings or values for whole arrays, spread over their elements. Later ones override earlier ones."""
    found = {}
    for name, value in given.items():
        if name not in arrays:
            found[name] = value
            continue
        shape, names, network = arrays[name]
        if network is not None and network.is_like(value):
            found |= dict(zip(names, _flattened(name, network.flattened(value), shape)))
        elif isinstance(value, Mapping | pd.Series):
            keys = (",".join(map(str, key)) if isinstance(key, tuple) else key for key, _ in value.items())
            labelled = {f"{name}[{key}]": each for key, (_, each) in zip(keys, value.items())}
            # Keys that are not the elements' labels name series.
            found |= labelled if set(labelled) & set(names) else dict.fromkeys(names, value)
        elif isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
            found |= dict(zip(names, _flattened(name, value, shape)))
        else:
            found |= dict.fromkeys(names, value)
    return found


def reassembled(arrays: Mapping[str, Elements], values: dict[str, Any]) -> dict[str, Any]:
    """The values, with each array beside its elements. In a joint model, series come first."""
    for name, (shape, names, network) in arrays.items():
        stacked = jnp.stack([values[each] for each in names], axis=-1)
        values = values | {
            name: network.rebuilt(stacked) if network else stacked.reshape(stacked.shape[:-1] + shape)
        }
    return values


def _flattened(name: str, value: Any, shape: tuple[int, ...]) -> list[Any]:
    nested = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    if not shape and not nested:
        return [value]
    if not shape or not nested or len(value) != shape[0]:
        raise JaxdiffError(
            f"{name} is an array. Give one setting for all of it, or one for each element in its shape."
        )
    rows = value.to_numpy() if isinstance(value, pd.DataFrame) else value
    return [element for i in range(shape[0]) for element in _flattened(name, rows[i], shape[1:])]
