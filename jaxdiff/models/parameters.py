"""What a parameter is. Its constraint, scaling, starting values and default prior follow from that.

`typical` is given against the data: sizes in multiples of the largest level observed, and times in
multiples of the observed span from launch. `spread` is a standard deviation on the `link` scale.
"""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from jaxdiff.errors import JaxdiffError

ESTIMATE = "estimate"
SIGNS = {"positive": 1, "negative": -1}


@dataclass(frozen=True)
class Parameter:
    meaning: str = ""
    _: KW_ONLY
    typical: float = 1.0
    spread: float = 1.0
    default: float | None = None  # fixed at this unless the user sets it
    below: float | None = None  # an upper bound, in the data's units
    per_series: bool = False  # in a joint model, one value for each series
    shape: int | tuple = ()  # of an array: for each axis, a length or its labels

    link: ClassVar[str] = "log"
    time_power: ClassVar[int] = 0

    def __post_init__(self) -> None:
        low, high = self.bounds
        if not (low < high and self.spread > 0 and self.typical > low):
            raise JaxdiffError(
                f"A {type(self).__name__} needs a positive spread, and `typical` and `below` above {low:g}."
            )

    @property
    def axes(self) -> tuple[tuple[str, ...], ...]:
        """The labels along each axis. A length counts from one, and labels alone are one axis."""
        axes = (
            (self.shape,)
            if isinstance(self.shape, int) or all(isinstance(each, str) for each in self.shape or [0])
            else self.shape
        )
        labels = tuple(
            tuple(map(str, range(1, axis + 1) if isinstance(axis, int) else axis)) for axis in axes
        )
        if not all(axis and len(set(axis)) == len(axis) for axis in labels):
            raise JaxdiffError(
                f"Each axis of a shape needs a positive length or distinct labels, not {self.shape!r}."
            )
        return labels

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0 if self.link == "log" else -math.inf, math.inf if self.below is None else self.below)


@dataclass(frozen=True, kw_only=True)
class Size(Parameter):
    """A number of people or units. `ceiling=False` marks one that does not bound the data.

    Args:
        meaning: What it stands for, as tables show it.
        typical: Its usual value. A size is given in multiples of the largest observation, and time in
            multiples of the observed span.
        spread: The deviation of the default prior and of the starts, on the log or logit scale where it has
            bounds.
        default: It is fixed at this, unless it is given a setting.
        below: An upper bound.
        per_series: In a joint model, each series has its own.
        shape: For an array: a length or labels for each axis.
        ceiling: Whether it bounds the data.

    Examples:
        >>> parameters = {"x": jd.Size("market size")}
    """

    typical: float = 2.0
    spread: float = 1.25
    ceiling: bool = True


@dataclass(frozen=True, kw_only=True)
class Rate(Parameter):
    """Events per unit of time.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.Rate("rate of leaving")}
    """

    typical: float = 4.0
    spread: float = 1.25
    time_power = -1


@dataclass(frozen=True, kw_only=True)
class SignedRate(Rate):
    """A rate that may be negative.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.SignedRate("growth of the market")}
    """

    typical: float = 0.0
    spread: float = 4.0
    link = "identity"


@dataclass(frozen=True, kw_only=True)
class LogRate(Parameter):
    """The logarithm of a rate.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.LogRate("log hazard at launch")}
    """

    typical: float = 0.0
    spread: float = 2.0
    link = "identity"


@dataclass(frozen=True, kw_only=True)
class Duration(Parameter):
    """A length of time.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.Duration("mean lifetime")}
    """

    time_power = 1


@dataclass(frozen=True, kw_only=True)
class Moment(Duration):
    """A point in model time, which is zero at launch.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.Moment("start of the campaign")}
    """

    typical: float = 0.6
    spread: float = 0.5
    link = "identity"


@dataclass(frozen=True, kw_only=True)
class Share(Parameter):
    """A fraction between 0 and 1.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.Share("share who stay")}
    """

    typical: float = 0.2
    spread: float = 1.5
    below: float | None = 1.0


@dataclass(frozen=True, kw_only=True)
class Shape(Parameter):
    """A positive number without units.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.Shape("skew")}
    """


@dataclass(frozen=True, kw_only=True)
class Effect(Parameter):
    """A number of either sign, without units.

    It takes the arguments of `Size`, other than `ceiling`.

    Examples:
        >>> parameters = {"x": jd.Effect("effect of the season")}
    """

    typical: float = 0.0
    link = "identity"


@dataclass(frozen=True, kw_only=True)
class OfDriver(Parameter):
    """A driver's effect, carry or scale. Its default prior always applies, since few data pin it down."""

    covariate: str
    units: int = 0  # it is measured in the covariate's largest value to this power
    link: str = "identity"  # type: ignore[misc]
    time_power: int = 0  # type: ignore[misc]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Between:
    """A prior that puts 90% of its belief between `lo` and `hi`, in the data's units.

    Args:
        lo: The 5% point.
        hi: The 95% point.

    Examples:
        >>> jd.Bass(q=jd.Between(0.2, 0.6))
        Bass(q=Between(0.2, 0.6))
    """

    lo: float
    hi: float

    def __post_init__(self) -> None:
        if is_traced(self.lo) or is_traced(self.hi):
            return
        for end in ("lo", "hi"):
            if isinstance(vars(self)[end], jax.Array) and not vars(self)[end].ndim:
                vars(self)[end] = float(vars(self)[end])
        try:
            ordered = -math.inf < self.lo < self.hi < math.inf
        except TypeError:
            ordered = False
        if not ordered:
            raise JaxdiffError(
                f"Between needs two finite numbers, the lower first, not {self.lo!r} and {self.hi!r}."
            )

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        # Whole numbers could not be differentiated.
        lo, hi = (float(end) if type(end) is int else end for end in (self.lo, self.hi))
        return (lo, hi), None

    @classmethod
    def tree_unflatten(cls, _: None, ends: tuple[Any, Any]) -> Between:
        """Unchecked, since a gradient or a batch of priors has this structure too."""
        prior = object.__new__(cls)
        vars(prior).update(lo=ends[0], hi=ends[1])
        return prior

    def on_scale(self, link: Callable[[float], Any]) -> tuple[Any, Any]:
        """The mean and deviation of the normal distribution that has this range on the scale of `link`."""
        lo = link(self.lo)
        hi = link(self.hi)
        return (lo + hi) / 2, abs(hi - lo) / (2 * NormalDist().inv_cdf(0.95))


MARKET = Size("market size")
INNOVATION = Rate("innovation: adoption regardless of others", typical=0.05, spread=2.0)
IMITATION = Rate("imitation: adoption by word of mouth")


# A parameter's setting: a fixed value, a prior, or a collection of them.


def is_traced(value: object) -> bool:
    """Whether it stands for a number within `jit`, `grad` or `vmap`, and so cannot be checked."""
    return isinstance(value, jax.core.Tracer)


def is_distribution(setting: object) -> bool:
    return hasattr(setting, "log_prob") and hasattr(setting, "support")


def is_sign(setting: object) -> bool:
    return isinstance(setting, str) and setting in SIGNS


def checked_setting(name: str, parameter: Parameter, setting: Any) -> Any:
    """Validate a fixed value or prior, or a collection of them, and return it in plain types."""
    if isinstance(setting, Mapping | pd.Series):
        return {key: checked_setting(name, parameter, each) for key, each in setting.items()}
    if is_traced(setting):
        return list(setting) if setting.ndim and parameter.per_series else setting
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
        setting = Between(setting.lo, setting.hi)
        allowed = is_traced(setting.lo) or is_traced(setting.hi) or low < setting.lo and setting.hi < high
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
    if isinstance(value, Between):
        return Between, frozen(value.lo), frozen(value.hi)
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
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
        return f"Between({_short_end(value.lo)}, {_short_end(value.hi)})"
    if is_distribution(value):
        return f"{type(value).__name__}(...)"
    if getattr(value, "ndim", 0):
        return "[...]"
    if isinstance(value, dict | list) and len(value) > 2:
        return "{...}" if isinstance(value, dict) else "[...]"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _short_end(end: Any) -> str:
    return f"{end:g}" if isinstance(end, numbers.Real) else short(end)
