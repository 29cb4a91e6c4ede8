"""`Model`: parameters and a pure vector field."""

import copy
import inspect
from annotationlib import Format
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, listing, unknown, warn
from jaxdiff.models.arrays import Elements, by_element, expanded
from jaxdiff.models.parameters import (
    Between,
    Parameter,
    checked_setting,
    frozen,
    is_distribution,
    is_traced,
    short,
)

Array = jax.Array
State = Any  # an array, or any pytree of arrays
Outputs = dict[str, Array]


class Context(NamedTuple):
    """What a model may know besides its parameters. Times are model times."""

    entry: Float[Any, " series"]  # each series' launch
    # When the covariates were observed; the first opens the first observed period.
    knots: Float[Any, " knots"]
    covariates: Float[Any, "knots covariates"]
    own_covariates: Float[Any, "knots series covariates"] = None  # of each series of a joint model

    @classmethod
    def of(cls, entry: Array, knots: Array, table: Array, count: int) -> Context:
        """`table` has `count` columns for all series, or as many for each in turn."""
        by_series = table.reshape(len(table), table.shape[1] // count if count else 1, count)
        return cls(
            entry, knots, by_series[:, 0], jnp.broadcast_to(by_series, (len(table), len(entry), count))
        )


@jax.tree_util.register_pytree_node_class
class Params(SimpleNamespace):
    """Parameter values by attribute or by key, as a model's methods get them. It is a pytree.

    Args:
        **values: Each parameter's value, by its name. `context` has the launches and the covariates, and by
            default is that of one series with no covariates.

    Examples:
        >>> import diffrax
        >>> model, par = jd.Bass(), jd.Params(m=100, p=0.01, q=0.3)
        >>> term = diffrax.ODETerm(model.field)
        >>> solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, model.initial(par), args=par)
    """

    context = Context(np.zeros(1), np.zeros(1), np.zeros((1, 0)), np.zeros((1, 1, 0)))

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)

    def __getitem__(self, name: str) -> Array:
        return getattr(self, name)

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], None]:
        return (vars(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[dict[str, Any]]) -> Self:
        return cls(**children[0])


@jax.tree_util.register_static
class _Word(str):
    """A setting such as "estimate", which belongs to a model's structure and is no leaf."""


@jax.tree_util.register_pytree_node_class
class Model:
    """Subclass this with `parameters`, `initial`, `field` and `outputs` to get every estimator.

    A keyword fixes a parameter (a number), gives it a prior (`Between` or a NumPyro distribution), or
    frees one that is fixed by default ("estimate"). "positive" or "negative" gives an effect its sign.
    A mapping gives each series its own.
    A model is a pytree, whose leaves are its fixed values and the ends of its priors.
    A subclass with options stores each under its argument's name, and then calls `super().__init__`.

    Args:
        **settings: Each parameter's setting, by its name.

    Examples:
        >>> class Decay(jd.Model):
        ...     parameters = {"m": jd.Size("market size"), "k": jd.Rate("rate of adoption")}
        ...
        ...     def field(self, t, state, par):
        ...         return par.k * (1 - state)
        >>> Decay(m=100)
        Decay(m=100)
    """

    parameters: Mapping[str, Parameter] = {}
    arrays: Mapping[str, Elements] = {}  # the parameters that were declared with a shape
    joint: ClassVar[bool] = False  # whether the data's series are fitted together
    least_series: ClassVar[int] = 1
    shared: tuple[str, ...] = ()  # per-series parameters that are tied to one value
    covariates: tuple[str, ...] | None = ()  # the data's columns that the field reads
    reads_own_covariates: ClassVar[bool] = False  # whether a joint model's series may differ in them
    diffusing: ClassVar[str] = "adopters"  # the output that milestones describe
    starts_at_launch: ClassVar[bool] = True  # false if the closed form also holds before time zero
    keeps_adopters: ClassVar[bool] = True  # false if a shrinking market pulls the level down
    constant_only: ClassVar[tuple[str, ...]] = ()  # outputs whose formula needs parameters that never change
    remedy: ClassVar[str] = ""  # what else would identify the parameters

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)
        # A new field with its parent's formula would silently give the parent's curve.
        if {"field", "initial"} & vars(cls).keys() and "closed_form" not in vars(cls):
            cls.closed_form = Model.closed_form  # type: ignore[method-assign]

    def __init__(self, **settings: Any) -> None:
        for name, parameter in self.parameters.items():
            if not isinstance(parameter, Parameter) or name in ("context", "launch"):
                raise JaxdiffError(
                    f"Declare {name!r} as a Size, Rate, Share or other parameter kind, under a name other "
                    "than 'context' and 'launch'."
                )
        scalars, arrays = expanded(self.parameters)
        if arrays:
            self.parameters = scalars
            self.arrays = arrays
        settings = by_element(self.arrays, settings)
        for name in [*settings, *self.elements(self.shared)]:
            if name not in self.parameters:
                raise unknown(f"{type(self).__name__} parameter", name, self.parameters)
        self.settings = {
            name: checked_setting(name, self.parameters[name], setting)
            for name, setting in settings.items()
            if setting is not None
        }

    def initial(self, par: Params) -> State:
        """The state at launch.

        Args:
            par: The parameters by attribute, as in `par.m`.

        Returns:
            A number, an array or any pytree of them.
        """
        return 0.0

    def field(self, t: Array, state: State, par: Params) -> State:
        """The state's rate of change.

        Args:
            t: Model time, which is zero at launch.
            state: As `initial` gives it.
            par: The parameters by attribute, as in `par.m`.

        Returns:
            A pytree like the state.
        """
        raise JaxdiffError(f"{type(self).__name__} needs a method field(self, t, state, par).")

    def outputs(self, t: Array, state: State, par: Params) -> Outputs:
        """`adopters`, `active` where users leave, and anything else worth seeing.

        Args:
            t: Model time, which is zero at launch.
            state: As `initial` gives it.
            par: The parameters by attribute, as in `par.m`.

        Returns:
            A number for each output by name, or for a joint model one for each series.
        """
        return {"adopters": par.m * state}

    def closed_form(self, t: Array, par: Params) -> State | None:
        """The state at a time after launch, if there is a formula for it.

        Args:
            t: Model time, which is zero at launch.
            par: The parameters by attribute, as in `par.m`.

        Returns:
            The state, or None to integrate the field.
        """
        return None

    def jumps(self, par: Params) -> Array | None:
        """The times at which the field is discontinuous, so that the solver can step onto them.

        Args:
            par: The parameters by attribute, as in `par.m`.

        Returns:
            An array of model times, or None.
        """
        return None

    def derived(self, par: Params) -> Outputs:
        """Quantities that follow from the parameters, such as R0.

        Args:
            par: The parameters by attribute, as in `par.m`.

        Returns:
            A number for each quantity by name.
        """
        return {}

    def resized(self, state: State, before: Params, after: Params) -> State | None:
        """The state that holds the same people once the sizes have changed.

        None lets jaxdiff find out whether the state counts people, shares or the logs of shares.

        Args:
            state: As `initial` gives it.
            before: The parameters that the state belongs to.
            after: Those with the new sizes.

        Returns:
            The new state, or None.
        """
        return None

    def prepared(self, par: Params) -> Params:
        """The parameters, with anything that the field should not work out again at every step.

        Args:
            par: The parameters by attribute, as in `par.m`.

        Returns:
            What the other methods get as `par`.
        """
        return par

    def in_period(self, par: Params, knot: Array) -> Params:
        """Prepared parameters that need hold only over the period that ends at this knot.

        Args:
            par: As `prepared` gives them.
            knot: A place among `par.context.knots`.

        Returns:
            What the other methods get as `par` in that period.
        """
        return par

    @property
    def positive_covariates(self) -> tuple[str, ...]:
        """Those that enter by their logarithm."""
        return ()

    def for_data(self, data: Data) -> Self:
        """This model, with any options that it leaves to the data filled in.

        Args:
            data: What it is about to be fitted to.

        Returns:
            This model, or a copy.
        """
        return self

    def relabel(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Put interchangeable parameters in their standard order.

        Args:
            values: An array of values for each parameter by name.

        Returns:
            The same values, in that order.
        """
        return values

    @property
    def sum_of_series(self) -> float | None:
        """What a joint model's series add up to, if they are shares. Sample paths then do too."""
        return None

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, other than parameter settings."""
        arguments = arguments_of(type(self).__init__)
        return {name: getattr(self, name) for name in arguments if name != "settings" and hasattr(self, name)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some options or parameter settings changed.

        Args:
            **changes: As for the constructor.

        Returns:
            A model of the same class.

        Examples:
            >>> jd.Bass(m=100).replace(q=0.3)
            Bass(m=100, q=0.3)
        """
        return type(self)(**self.options | self.settings | changes)

    def structure(self) -> Self:
        """A copy without settings. Equal structures share compiled programs."""
        return self.with_settings({})

    def with_settings(self, settings: dict[str, Any]) -> Self:
        """A copy with only these settings, which have already been checked."""
        changed = copy.copy(self)
        changed.settings = settings
        return changed

    def elements(self, names: Iterable[str]) -> list[str]:
        """The names, with each array's replaced by those of its elements."""
        return list(by_element(self.arrays, dict.fromkeys(names)))

    @property
    def built_in(self) -> bool:
        """Whether all its code is ours. A notebook can replace the methods of one of our classes too."""
        members = [vars(self), *map(vars, type(self).__mro__[:-1])]
        functions = [each for own in members for each in own.values() if isinstance(each, FunctionType)]
        return all((each.__module__ or "").startswith("jaxdiff.") for each in [type(self), *functions])

    def tree_flatten(self) -> tuple[tuple[Any], Model]:
        return (_as_tree(self._sorted_settings()),), self.structure()

    @classmethod
    def tree_unflatten(cls, structure: Model, children: tuple[Any]) -> Model:
        return structure.with_settings(_from_tree(children[0]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and other._identity() == self._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple:
        return type(self), frozen(vars(self) | {"settings": self._sorted_settings()})

    def _sorted_settings(self) -> dict[str, Any]:
        """The order of the keywords makes no difference to a model."""
        settings = vars(self).get("settings", {})
        return {name: settings[name] for name in sorted(settings)}

    def __repr__(self) -> str:
        arguments = arguments_of(type(self).__init__)
        shown = {
            name: value
            for name, value in self.options.items()
            if frozen(value) != frozen(arguments[name].default)
        }
        parts = [f"{name}={short(value)}" for name, value in (shown | self.settings).items()]
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def name(self) -> str:
        """How tables and messages refer to the model."""
        return repr(self).removesuffix("()")


def arguments_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Annotations are not evaluated, since they may name what was imported only for type checking."""
    return inspect.signature(function, annotation_format=Format.STRING).parameters


def _as_tree(setting: Any) -> Any:
    """JAX would sort a plain dict's keys, and take a string for a leaf."""
    if isinstance(setting, dict):
        return OrderedDict((key, _as_tree(each)) for key, each in setting.items())
    if isinstance(setting, list):
        return list(map(_as_tree, setting))
    return _Word(setting) if isinstance(setting, str) else setting


def _from_tree(setting: Any) -> Any:
    if isinstance(setting, dict):
        return {key: _from_tree(each) for key, each in setting.items()}
    if isinstance(setting, list):
        return list(map(_from_tree, setting))
    return str(setting) if isinstance(setting, _Word) else setting


class Rule[Fitted]:
    """A forecast with no parameters to learn, such as a naive trend. `fit` leaves the work to it."""

    @property
    def name(self) -> str:
        return type(self).__name__ if self == type(self)() else repr(self)

    def _fit(self, data: Data) -> Fitted:
        raise NotImplementedError


def require_model(model: object) -> Model:
    if isinstance(model, Rule):
        raise JaxdiffError(f"{model.name} has no parameters or equation. Use it with fit() or backtest().")
    if not isinstance(model, Model):
        hint = f"{model.__name__}()" if isinstance(model, type) else "jd.Bass()"
        raise JaxdiffError(f"Expected a model such as {hint}, not {model!r}.")
    return model


def concrete(model: Model) -> Model:
    """With plain numbers for settings, where `jit` or an optimiser has left JAX arrays."""
    leaves = jax.tree.leaves(require_model(model), is_leaf=is_distribution)
    if any(map(is_traced, leaves)):
        raise JaxdiffError("Tables cannot be made within jit, grad or vmap. Use jaxdiff.core there.")
    if not any(isinstance(leaf, jax.Array) for leaf in leaves):
        return model
    return model.with_settings(
        {name: checked_setting(name, model.parameters[name], each) for name, each in model.settings.items()}
    )


def namespace(*arrays: Any) -> ModuleType:
    """NumPy, unless one of them is JAX's."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def require_parameters(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every parameter, from `given`, the model's fixed values, or their defaults."""
    given = by_element(model.arrays, given)
    if "launch" in given or ("entry" in given and not model.joint):
        warn("Times count from launch here, so 'launch' is not used, and 'entry' only by a joint model.")
    for name in given:
        if name not in model.parameters and name not in ("launch", "entry"):
            raise unknown(f"{type(model).__name__} parameter", name, model.parameters)
    values = {name: each.default for name, each in model.parameters.items()} | model.settings | dict(given)
    missing = [
        name
        for name in model.parameters
        if values[name] is None or isinstance(values[name], str | Between) or is_distribution(values[name])
    ]
    if missing:
        raise JaxdiffError(f"{model.name} needs a value for {listing(missing)}. Add it to the parameters.")
    return {name: values[name] for name in model.parameters}


def entered(t: Array, par: Params) -> Array:
    """One for each series that has been launched by time t, and zero for the others."""
    return jnp.where(t >= par.context.entry, 1.0, 0.0)


def largest(values: Array) -> Array:
    """The maximum, for values that are differentiated.

    JAX differentiates `max` by looking for the value that equals it. XLA may compute the values a second time
    with other rounding, and then none does, and the derivative is NaN.
    """
    flat = values.ravel()
    return flat[jnp.argmax(flat)]


def ranks(values: Array) -> Array:
    """Each of a few values' place in ascending order. A CPU kernel cannot hold a sort."""
    first = np.tri(len(values), k=-1, dtype=bool)
    return ((values[None] < values[:, None]) | ((values[None] == values[:, None]) & first)).sum(axis=1)
