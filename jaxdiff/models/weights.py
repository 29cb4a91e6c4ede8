"""`Weights`: a neural network as a parameter. Estimators see its numbers, and the model sees the network."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.parameters import Effect, Parameter

_MOST_WEIGHTS = 200  # every estimator carries a derivative for each


@dataclass(frozen=True, kw_only=True)
class Weight(Effect):
    """One number of a network. Its prior always applies, and no data need identify it by itself."""


class Weights(Parameter):
    """The weights of a small Equinox module, so that part of a vector field can be learnt.

    Args:
        module: The model's methods get one like it. Each weight's prior is normal around its value here.
        meaning: What the network stands for.
        spread: The deviation of that prior. A smaller one keeps the network smoother.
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
