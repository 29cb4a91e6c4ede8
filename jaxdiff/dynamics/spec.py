"""What a compiled program is specialised on (`Spec`), and what it is given for each row (`Row`).

All of a row's parameters sit in one vector of slots, in the data's units. The free ones are moved on a
working scale `z` of order one, with `value = offset + unit * link(z)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.dynamics.integrate import on_grid, trace
from jaxdiff.dynamics.noise import Noise, Normal
from jaxdiff.models.arrays import Weight, reassembled
from jaxdiff.models.base import Array, Context, Model, Outputs, Params, largest, namespace
from jaxdiff.models.calls import by_series, digest, everything_computed
from jaxdiff.models.parameters import Size

Precision = Literal["float64", "float32"]
_METHODS = ("initial", "field", "outputs", "closed_form", "jumps", "derived")
Z_LIMIT = 60.0
# A grid of IMPLICIT + n means n steps of the implicit solver, so costlier grids have larger numbers.
IMPLICIT = 100_000


class Slot(NamedTuple):
    name: str
    member: int | None = None  # which series of a joint model, or None for all
    link: str = "fixed"  # or "log", "logit", "identity"
    prior: int | None = None  # its place among the NumPyro distributions
    proportional: bool = False  # whether outputs scale with it, so that a start can be solved for


class Row(NamedTuple):
    """One series, or one group of a joint model. Times count from the row's origin."""

    times: Float[Any, "*rows points+1"]  # the first opens the first period
    covariates: Float[Any, "*rows points+1 covariates"]
    target: Float[Any, "*rows channels points"]  # on the scale fitted
    weight: Float[Any, "*rows channels points"]  # zero where nothing was observed
    scale: Float[Any, "*rows channels 1"]
    differenced: Float[Any, "*rows"]  # 1 to fit increments, 0 to fit levels
    opening: Float[Any, "*rows"]  # 1 if the level at the first time lies outside the data, as for sales
    step: Float[Any, "*rows"]
    floor: Float[Any, "*rows"]  # the least dispersion allowed
    offset: Float[Any, "*rows slots"]
    unit: Float[Any, "*rows slots"]
    centre: Float[Any, "*rows free"]  # the middle of the starts, and of a normal prior on z
    spread: Float[Any, "*rows free"]
    precision: Float[Any, "*rows free"]  # of that prior; zero for none
    # 1 to seek the mode of z's density, where sampling starts; 0 for the mode in own units.
    jacobian: Float[Any, "*rows"]


@dataclass(frozen=True)
class Spec:
    model: Model
    slots: tuple[Slot, ...]
    members: int = 1
    channels: tuple[str, ...] = ("active",)
    noise: Noise = Normal()
    steps: int = 32
    dtype: Precision = "float64"  # in which the tables search for an optimum

    @cached_property
    def free(self) -> list[int]:
        return [i for i, slot in enumerate(self.slots) if slot.link != "fixed"]

    @cached_property
    def ceilings(self) -> list[int]:
        """The slots of the sizes that together bound the data."""
        kinds = [self.model.parameters.get(slot.name) for slot in self.slots]
        return [i for i, kind in enumerate(kinds) if isinstance(kind, Size) and kind.ceiling]

    @cached_property
    def is_weight(self) -> np.ndarray:
        """For each free slot, whether it is one of a network's."""
        return np.array(
            [isinstance(self.model.parameters.get(self.slots[i].name), Weight) for i in self.free], bool
        )

    @cached_property
    def integrates(self) -> bool:
        """Whether the field has to be integrated, for want of a formula."""
        if type(self.model).closed_form is Model.closed_form:
            return True
        # A user's formula may be edited at any time, so only our own answers are remembered.
        ask = _remembered_has_formula if self.model.built_in else _has_formula
        return not ask(replace(self, steps=0), type(self.model).closed_form)

    def on_grid(self, steps: int) -> Spec:
        return replace(self, steps=int(steps)) if self.integrates else self

    @property
    def stiff(self) -> bool:
        return self.steps > IMPLICIT

    def halved(self) -> Spec:
        """With steps half as long."""
        return self.on_grid(self.steps + self.steps % IMPLICIT)

    def fingerprint(self) -> str:
        """What the model's methods compute now. A user can edit them, or what they read, at any time."""
        if self.model.built_in:
            # One of our own methods may have been put in the place of another.
            return " ".join(getattr(self.model, name).__qualname__ for name in _METHODS)

        def computed(values: Array, t: Array, knots: Array, covariates: Array) -> Any:
            return everything_computed(self.model, t, self.params(values, knots, covariates)[0])

        with jax.enable_x64(True):
            arguments = (
                np.ones(len(self.slots)),
                1.0,
                np.zeros(2),
                np.ones((2, len(self.model.covariates or ()))),
            )
            traced, shapes = jax.make_jaxpr(computed, return_shape=True)(*arguments)
        model = self.model
        return digest(
            traced, jax.tree.structure(shapes), model.diffusing, model.starts_at_launch, model.parameters
        )

    def positions(self, name: str) -> list[int]:
        """The slot that holds this parameter for each series."""
        found = [i for i, slot in enumerate(self.slots) if slot.name == name]
        return found if len(found) == self.members else found * self.members

    def constrain(self, z: Any, offset: Any, unit: Any, xp: ModuleType = jnp) -> Any:
        """Every slot's value. Works on any leading axes, with NumPy or JAX."""
        values = [offset[..., i] + xp.zeros(z.shape[:-1]) for i in range(len(self.slots))]
        for j, i in enumerate(self.free):
            linked = _from_working(self.slots[i].link, z[..., j], xp)
            values[i] = offset[..., i] + unit[..., i] * linked
        return xp.stack(values, axis=-1)

    def unconstrain(self, values: Any, offset: Any, unit: Any) -> Any:
        scaled = (values - offset) / unit
        z = [to_working(self.slots[i].link, scaled[..., i]) for i in self.free]
        return namespace(scaled).stack(z, axis=-1) if z else scaled[..., :0]

    def slope(self, z: Any, unit: Any, xp: ModuleType = jnp) -> Any:
        """The derivative of each free value with respect to its z."""
        slopes = [
            unit[..., i] * _link_slope(self.slots[i].link, z[..., j], xp) for j, i in enumerate(self.free)
        ]
        return xp.stack(slopes, axis=-1) if slopes else z

    def params(self, values: Array, knots: Array, covariates: Array) -> tuple[Params, Array]:
        """What the model's methods receive, and where model time is zero."""
        named = {}
        for name, parameter in self.model.parameters.items():
            own = [values[i] for i in self.positions(name)]
            named[name] = jnp.stack(own) if parameter.per_series else own[0]
        entry = jnp.stack([values[i] for i in self.positions("launch")])
        zero = -largest(-entry) if self.members > 1 else entry[0]
        context = Context.of(entry - zero, knots - zero, covariates, len(self.model.covariates or ()))
        return self.model.prepared(Params(**reassembled(self.model.arrays, named), context=context)), zero

    def outputs(self, values: Array, times: Array, knots: Array, covariates: Array) -> Outputs:
        """Each output as series x times."""
        par, zero = self.params(values, knots, covariates)
        traced = trace(self.model, par, times - zero, on_grid(self.steps % IMPLICIT, self.stiff))
        return jax.vmap(lambda now: by_series(self.model, now, self.members), -1, -1)(traced)

    def levels(self, values: Array, times: Array, knots: Array, covariates: Array) -> Array:
        """The observed outputs as channels x times, series by series."""
        outputs = self.outputs(values, times, knots, covariates)
        return jnp.stack([outputs[name] for name in self.channels], axis=1).reshape(-1, len(times))


def _has_formula(spec: Spec, _method: Callable) -> bool:
    """The method is an argument so that a remembered answer ends when it is replaced."""

    def state(values: Array) -> Any:
        covariates = jnp.ones((2, len(spec.model.covariates or ())))
        par, _ = spec.params(values, jnp.zeros(2), covariates)
        return spec.model.closed_form(values[0], par)

    return jax.eval_shape(state, np.ones(len(spec.slots), np.float32)) is not None


_remembered_has_formula = lru_cache(maxsize=256)(_has_formula)


def _from_working(link: str, z: Any, xp: ModuleType) -> Any:
    if link == "log":
        return xp.exp(z)
    return 1 / (1 + xp.exp(-z)) if link == "logit" else z


def _link_slope(link: str, z: Any, xp: ModuleType) -> Any:
    if link == "log":
        return xp.exp(z)
    return 1 / (2 * xp.cosh(z / 2)) ** 2 if link == "logit" else xp.ones_like(z)


def to_working(link: str, scaled: np.ndarray) -> np.ndarray:
    if link == "identity":
        return scaled
    xp = namespace(scaled)
    least = math.exp(-Z_LIMIT)
    log = xp.log(xp.maximum(scaled, least))
    return log if link == "log" else log - xp.log(xp.maximum(1 - scaled, least))
