"""Parameters that are arrays, or a neural network's `Weights`. Estimators see them as labelled numbers.

Every estimator and table then works on plain numbers, and only the model's own methods see the array.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.parameters import Effect, Parameter

_MOST_WEIGHTS = 200  # every estimator carries a derivative for each


# `Weights`: a neural network as a parameter. Estimators see its numbers, and the model sees the network.


@dataclass(frozen=True, kw_only=True)
class Weight(Effect):
    """One number of a network. Its prior always applies, and no data need identify it by itself."""


class Weights(Parameter):
    """The weights of a small Equinox module, so that part of a vector field can be learnt.

    Args:
        module: The model's methods get one like it. Each weight's prior is normal around its value here.
        meaning: What the network stands for.
        spread: The deviation of that prior. A smaller one keeps the network smoother.

    Examples:
        >>> import equinox, jax
        >>> parameters = {"net": jd.Weights(equinox.nn.MLP("scalar", "scalar", 6, 1, key=jax.random.key(0)))}
    """

    start: np.ndarray

    def __init__(self, module: Any, meaning: str = "", *, spread: float = 1.0) -> None:
        super().__init__(meaning or "weight of a network", spread=spread)
        vars(self)["_module"] = module  # and not its tree structure, which Dask cannot send
        vars(self)["start"] = start = np.asarray(self.flattened(module), float)
        if not 0 < len(start) <= _MOST_WEIGHTS:
            raise JaxdiffError(
                f"Weights needs an Equinox module with 1 to {_MOST_WEIGHTS} weights, and this has "
                f"{len(start)}. Try eqx.nn.MLP('scalar', 'scalar', 6, 1, key=...)."
            )

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def elements(self) -> list[Weight]:
        return [Weight(self.meaning, typical=float(each), spread=self.spread) for each in self.start]

    def is_like(self, value: Any) -> bool:
        own: Any = jax.tree.structure(vars(self)["_module"])
        return own == jax.tree.structure(value)

    def flattened(self, module: Any) -> list[Any]:
        return [each for leaf in jax.tree.leaves(module) if _is_learnt(leaf) for each in leaf.ravel()]

    def rebuilt(self, numbers: jax.Array) -> Any:
        given, structure = jax.tree.flatten(vars(self)["_module"])
        leaves = []
        used = 0
        for leaf in given:
            size = leaf.size if _is_learnt(leaf) else 0
            leaves.append(numbers[used : used + size].reshape(leaf.shape) if size else leaf)
            used += size
        return jax.tree.unflatten(structure, leaves)


def _is_learnt(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


# A parameter that is an array is held as one labelled number for each element, such as "q[young]".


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
