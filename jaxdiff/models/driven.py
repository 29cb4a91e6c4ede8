"""`Driven`: any model, with parameters that covariates move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models.arrays import reassembled
from jaxdiff.models.base import Array, Model, Outputs, Params, State, require_model
from jaxdiff.models.calls import market_sizes, rates, resized
from jaxdiff.models.parameters import ESTIMATE, OfDriver, Parameter, is_sign, short
from jaxdiff.numerics import LARGEST_EXPONENT, ROUNDING_ERROR

# With a driven size, the state is kept as if the market were this many times as large. Adopters can then pass
# the undriven size, and the state need not jump when the size does.
_ROOM = 1000

_PACE = "pace"


# How a covariate enters a driven model: as it is, by its logarithm, or as spending that carries over.


@dataclass(frozen=True)
class Term:
    """The covariate itself, which may be zero, negative or an on-off event."""

    name: str

    def effect(self) -> dict[str, Any]:
        """The default prior. From zero to its largest value, a covariate may well multiply by e squared."""
        return {"spread": 2.0, "units": -1}

    def parameters(self) -> dict[str, OfDriver]:
        return {}

    def values(self, covariate: Array, par: Params) -> Array:
        """Both are knots x series. The first knot only opens the first period."""
        return covariate

    def __repr__(self) -> str:
        return repr(self.name) if type(self) is Term else f"{type(self).__name__}({self.name!r})"


class Log(Term):
    """A driver that enters by its logarithm, against its first value. Its effect is then an elasticity.

    Args:
        name: The covariate's.

    Examples:
        >>> model = jd.Driven(jd.Bass(), pace=jd.Log("price"))
    """

    def effect(self) -> dict[str, Any]:
        return {"spread": 1.5}

    def values(self, covariate: Array, par: Params) -> Array:
        return jnp.log(covariate / covariate[1:2])


class Spend(Term):
    """A driver such as advertising: part of it carries over, and each further unit does less.

    It adds the parameters `carry_<name>` and `scale_<name>`.

    Args:
        name: The covariate's.

    Examples:
        >>> model = jd.Driven(jd.Bass(), p=jd.Spend("advertising"))
    """

    def effect(self) -> dict[str, Any]:
        return {"spread": 1.0}

    def parameters(self) -> dict[str, OfDriver]:
        name = self.name
        return {
            f"carry_{name}": OfDriver(
                f"share of {name} that lasts into the next period",
                covariate=name,
                link="log",
                typical=0.3,
                below=1.0,
            ),
            f"scale_{name}": OfDriver(
                f"amount of {name} beyond which more does less",
                covariate=name,
                link="log",
                typical=0.5,
                units=1,
            ),
        }

    def values(self, covariate: Array, par: Params) -> Array:
        def carried(stock: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            spent, length = period
            is_padding = length <= 0
            stock = jnp.where(is_padding, stock, spent + par[f"carry_{self.name}"] * stock)
            return stock, stock

        stocks = jax.lax.scan(carried, 0 * covariate[0], (covariate[1:], jnp.diff(par.context.knots)))[1]
        return jnp.log1p(jnp.concatenate([stocks[:1], stocks]) / par[f"scale_{self.name}"])


class Driven(Model):
    """A model whose parameters are moved by covariates, such as price on its pace.

    In each period, a driver x with the effect b multiplies the pace, or a positive parameter, by exp(b x).

    Args:
        model: Any model, with its own fixed values and priors.
        drivers: The same as the keywords, for a parameter that is also given a setting.
        shared: For a joint model, the effects that all series have in common.
        **keywords: For `pace` or a parameter: a covariate's name, `Log(name)`, `Spend(name)` or a list of
            them. Each adds the effect `b_<keyword>_<covariate>`. Other values are settings, as for any model.
            An effect keeps its sign with a setting such as `b_pace_price="negative"`.

    Examples:
        >>> model = jd.Driven(jd.Bass(), pace=jd.Log("price"), p=jd.Spend("advertising"))
        >>> model.covariates
        ('price', 'advertising')
    """

    reads_own_covariates = True

    def __init__(
        self,
        model: Model,
        drivers: Mapping[str, Any] | None = None,
        shared: Sequence[str] = (),
        **keywords: Any,
    ) -> None:
        if isinstance(require_model(model), Driven):
            raise JaxdiffError("The model is already driven. Give all its drivers at once.")
        given = {name: value for name, value in keywords.items() if _is_driver(model, name, value)}
        settings = {name: value for name, value in keywords.items() if name not in given}
        self.model = model.structure()
        self.drivers = {
            name: _terms(model, name, value) for name, value in {**(drivers or {}), **given}.items()
        }
        added = _parameters_for(model, self.drivers)
        self.parameters = {**model.parameters, **added}
        self.arrays = model.arrays
        tied = [effect_name(name, term) for name, term in self.terms if name in model.shared]
        self.shared = tuple(dict.fromkeys([*model.shared, *tied, *as_list(shared)]))
        self.covariates = tuple(
            dict.fromkeys([*(model.covariates or ()), *(term.name for _, term in self.terms)])
        )
        for name in ("joint", "least_series", "diffusing", "remedy"):
            setattr(self, name, getattr(model, name))
        self.starts_at_launch = model.starts_at_launch or bool(self.drivers)  # type: ignore[misc]
        super().__init__(**model.settings | settings)

    @property
    def terms(self) -> list[tuple[str, Term]]:
        return [(name, term) for name, terms in self.drivers.items() for term in terms]

    def prepared(self, par: Params) -> Params:
        """Adds the driven `values` and the `pace` of each period, and the largest market so far."""
        model = self.model
        shifts = _shifts_of(self.drivers, self.covariates or (), par)
        values = {
            element: _moved(par[element], model.parameters[element], shift)
            for name, shift in shifts.items()
            for element in model.elements([name] * (name != _PACE))
        }
        periods: dict[str, Any] = {"values": values}
        if _PACE in shifts:
            periods[_PACE] = shifts[_PACE]
        if self._sizes:
            market = sum(_by_knot(values.get(name, par[name][None])) for name in market_sizes(model))
            periods["largest"] = _highest_so_far(jnp.asarray(market))
        return Params(**vars(par) | {"periods": periods, "period_ends": par.context.knots})

    def in_period(self, par: Params, knot: Array) -> Params:
        own = jax.tree.map(lambda array: array[knot][None], par.periods)
        return Params(**vars(par) | {"periods": own, "period_ends": par.period_ends[:1]})

    def initial(self, par: Params) -> State:
        now = self._inner(par, self._period_at(jnp.zeros(()), par)["values"])
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.model.initial(now))
        return resized(self.model, state, now, self._roomy(par)) if self._sizes else state

    def field(self, t: Array, state: State, par: Params) -> State:
        period = self._period_at(t, par)
        own, now = self._now(t, state, par, period)
        change = rates(self.model, t, own, now)
        if self._sizes:
            roomy = self._roomy(par)
            change = jax.jvp(lambda own: resized(self.model, own, now, roomy), (own,), (change,))[1]
        if _PACE not in period:
            return change
        is_by_series = all(leaf.shape == period[_PACE].shape for leaf in jax.tree.leaves(change))
        pace = _factors_of(period[_PACE] if is_by_series else period[_PACE].mean())
        return jax.tree.map(lambda leaf: pace * leaf, change)

    def closed_form(self, t: Array, par: Params) -> State | None:
        return None if self.drivers else self.model.closed_form(t, self._inner(par, {}))

    def outputs(self, t: Array, state: State, par: Params) -> Outputs:
        outputs = self.model.outputs(t, *self._now(t, state, par, self._period_at(t, par)))
        invalid = self.model.constant_only if self.drivers.keys() - {_PACE} else ()
        return {name: value for name, value in outputs.items() if name not in invalid}

    def resized(self, state: State, before: Params, after: Params) -> State:
        return resized(self.model, state, self._roomy(before), self._roomy(after))

    def jumps(self, par: Params) -> Array | None:
        own = self.model.jumps(self._inner(par, {}))
        if not self.drivers:
            return own
        return par.context.knots if own is None else jnp.append(par.context.knots, jnp.asarray(own, float))

    def derived(self, par: Params) -> Outputs:
        return self.model.derived(self._inner(par, {}))

    def for_data(self, data: Data) -> Self:
        own = {name: value for name, value in self.settings.items() if name in self.model.parameters}
        model = self.model.with_settings(own).for_data(data)
        added = {name: value for name, value in self.settings.items() if name not in own}
        return type(self)(model, self.drivers, self.shared, **added)

    def replace(self, **changes: Any) -> Self:
        own = {name: value for name, value in self.settings.items() if name in self.model.parameters}
        added = {name: value for name, value in self.settings.items() if name not in own}
        model = changes.pop("model", self.model)
        inner = model.with_settings(model.settings | own)
        return type(self)(**self.options | {"model": inner} | added | changes)

    @property
    def options(self) -> dict[str, Any]:
        return {"model": self.model, "drivers": self.drivers, "shared": self.shared}

    @property
    def positive_covariates(self) -> tuple[str, ...]:
        return (
            *self.model.positive_covariates,
            *(term.name for _, term in self.terms if isinstance(term, Log)),
        )

    @property
    def sum_of_series(self) -> float | None:
        return self.model.with_settings(self.settings).sum_of_series

    @property
    def built_in(self) -> bool:
        return super().built_in and self.model.built_in

    def __repr__(self) -> str:
        own = {name: value for name, value in self.settings.items() if name in self.model.parameters}
        parts = [repr(self.model.with_settings(own))]
        parts += [
            f"{name}={list(terms) if len(terms) > 1 else terms[0]!r}" for name, terms in self.drivers.items()
        ]
        parts += [f"{name}={short(value)}" for name, value in self.settings.items() if name not in own]
        return f"Driven({', '.join(parts)})"

    @property
    def _sizes(self) -> list[str]:
        """The market's sizes that are driven."""
        return [name for name in self.model.elements(self.drivers) if name in market_sizes(self.model)]

    def _period_at(self, t: Array, par: Params) -> dict[str, Any]:
        """A covariate's value holds over the period that ends at its knot."""
        last = len(par.period_ends) - 1
        knot = jnp.clip((par.period_ends < t).sum(), min(1, last), last) if last else 0
        return jax.tree.map(lambda array: array[knot], par.periods)

    def _inner(self, par: Params, values: Mapping[str, Array]) -> Params:
        """What the model's own methods get."""
        count = len(self.model.covariates or ())
        context = par.context._replace(
            covariates=par.context.covariates[:, :count],
            own_covariates=par.context.own_covariates[..., :count],
        )
        return _with_values(self.model, par, {**values, "context": context})

    def _roomy(self, par: Params) -> Params:
        return self._inner(par, {name: _ROOM * par[name] for name in self._sizes})

    def _now(self, t: Array, state: State, par: Params, period: dict[str, Any]) -> tuple[State, Params]:
        """The state and the parameters in the market as it now is."""
        values = period["values"]
        if not self._sizes:
            return state, self._inner(par, values)
        roomy = self._roomy(par)
        if self.model.keeps_adopters:
            # A market cannot shrink below those who are already in it.
            taken = jnp.sum(self.model.outputs(t, state, roomy).get(self.diffusing, 0.0)) * (
                1 + ROUNDING_ERROR
            )
            market = sum(jnp.sum(values.get(name, par[name])) for name in market_sizes(self.model))
            least = jnp.maximum(jnp.minimum(taken, period["largest"]) / market, 1)
            values = values | {name: least * values[name] for name in self._sizes}
        now = self._inner(par, values)
        return resized(self.model, state, roomy, now), now


def _by_knot(sizes: Array) -> Array:
    return sizes.reshape(len(sizes), -1).sum(axis=1)


def _is_driver(model: Model, keyword: str, value: Any) -> bool:
    """A covariate may be called "positive", so that word is a setting only where nothing can be driven."""
    has_signs = any(map(is_sign, as_list(value)))
    return _are_terms(value) and (not has_signs or keyword in (_PACE, *model.parameters, *model.arrays))


def _are_terms(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return bool(parts) and all(
        isinstance(part, Term) or (isinstance(part, str) and part != ESTIMATE) for part in parts
    )


def _terms(model: Model, keyword: str, value: Any) -> tuple[Term, ...]:
    if keyword not in (_PACE, *model.parameters, *model.arrays):
        raise unknown("parameter to drive", keyword, [_PACE, *model.parameters])
    terms = tuple(Term(part) if isinstance(part, str) else part for part in as_list(value))
    if not _are_terms(list(terms)) or len({term.name for term in terms}) < len(terms):
        raise JaxdiffError(f"{keyword} takes different covariates, as names, Log(name) or Spend(name).")
    return terms


# What drivers do to a model's parameters, period by period.


Drivers = Mapping[str, tuple[Term, ...]]  # by the parameter that they move


def effect_name(keyword: str, term: Term) -> str:
    return f"b_{keyword}_{term.name}"


def _parameters_for(model: Model, drivers: Drivers) -> dict[str, OfDriver]:
    added = {}
    for keyword, terms in drivers.items():
        moved = None if keyword == _PACE else model.parameters[model.elements([keyword])[0]]
        for term in terms:
            prior = term.effect()
            if moved is not None and moved.link == "identity":  # the effect is then in the parameter's units
                prior |= {"spread": prior["spread"] * moved.spread, "time_power": moved.time_power}
            added[effect_name(keyword, term)] = OfDriver(
                f"effect of {term!r} on {keyword}".replace("'", ""),
                covariate=term.name,
                typical=0.0,
                per_series=moved is not None and moved.per_series,
                **prior,
            )
            added |= term.parameters()
    return added


def _shifts_of(drivers: Drivers, covariates: tuple[str, ...], par: Params) -> dict[str, Array]:
    """Knots x series: what is added to the log or logit of each driven parameter."""
    own = par.context.own_covariates
    shifts = {}
    for keyword, terms in drivers.items():
        parts = [
            jnp.reshape(par[effect_name(keyword, term)], (1, -1))
            * term.values(own[..., covariates.index(term.name)], par)
            for term in terms
        ]
        shifts[keyword] = sum(parts[1:], parts[0])
    return shifts


def _factors_of(shifts: Array) -> Array:
    return jnp.exp(jnp.clip(shifts, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def _moved(value: Array, parameter: Parameter, shift: Array) -> Array:
    """`shift` has a value for each series. A parameter of the whole market takes their mean."""
    shift = shift if parameter.per_series else shift.mean(axis=-1)
    value = jnp.broadcast_to(value, shift.shape)
    if parameter.link == "identity":
        return value + shift
    factor = _factors_of(shift)
    return value * factor / (1 if parameter.below is None else 1 + value / parameter.below * (factor - 1))


def _with_values(model: Model, par: Params, values: Mapping[str, Any]) -> Params:
    return Params(**reassembled(model.arrays, vars(par) | dict(values)))


def _highest_so_far(values: Array) -> Array:
    """Along the first axis. A CPU kernel holds this form, and not a cumulative maximum."""
    is_earlier = np.tri(len(values), dtype=bool).reshape(len(values), len(values), *[1] * (values.ndim - 1))
    return jnp.where(is_earlier, values[None], -jnp.inf).max(axis=1)
