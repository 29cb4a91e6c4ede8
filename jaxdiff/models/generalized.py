"""Bass on a clock that prices, shocks and seasons speed up or slow down, and Bass in a growing market."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np

from jaxdiff import limits
from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models.base import Array, Model, Outputs, Params
from jaxdiff.models.bass import Bass, bass_rate, bass_share
from jaxdiff.models.parameters import (
    IMITATION,
    INNOVATION,
    MARKET,
    Duration,
    Effect,
    Moment,
    Parameter,
    Shape,
    SignedRate,
)

_MOST_SEASONS = 60
_LARGEST_POWER = 200
_SMALL_POWER = 1e-6


class GeneralizedBass(Model):
    """Bass whose pace is multiplied by covariates such as price, by shocks and by seasons.

    F is the share that has adopted, and x(t) is the pace. A covariate z adds b z'/z to it.

        F' = (p + q F)(1 - F) x(t)

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.
        b_<name>: The time gained as the log of that covariate rises by one.
        shock1_start, shock1_size: When the first shock begins, and what it then adds to the pace.
        shock1_rate, shock1_length: How an exponential shock grows or fades; how long a rectangular one lasts.
        season2, season3, ...: The pace in each period of the cycle, against the first.

    Source: Bass, Krishnan and Jain (1994).

    Args:
        covariates: Columns of the data; by default all that were read. Each adds `b_<name>`.
        shocks: "exponential" or "rectangular" for each shock.
        seasons: The number of periods in a cycle, or True to take a year from the data's calendar.
        cycle: The cycle's length in time units; by default `seasons` steps of the data.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3}
        >>> curves = jd.simulate(jd.GeneralizedBass(), params, [1, 2, 3])
    """

    def __init__(
        self,
        covariates: Sequence[str] | None = None,
        shocks: Sequence[Literal["exponential", "rectangular"]] = (),
        seasons: int | Literal[True] = 1,
        cycle: float | None = None,
        **settings: Any,
    ) -> None:
        self.shocks = tuple(as_list(shocks))
        self.seasons = seasons if seasons is True else limits.count(seasons or 1, "seasons", _MOST_SEASONS)
        if cycle is not None and not (isinstance(cycle, int | float) and 0 < cycle < np.inf):
            raise JaxdiffError(f"cycle must be a positive length of time, not {cycle!r}.")
        self.cycle = cycle
        self.covariates = None if covariates is None else tuple(as_list(covariates))
        # Until the data is known, a setting is the only sign that a covariate is wanted.
        drivers = self.covariates or tuple(name[2:] for name in settings if name.startswith("b_"))
        parameters: dict[str, Parameter] = dict(Bass.parameters)
        for name in drivers:
            parameters[f"b_{name}"] = replace(
                _ELASTICITY, meaning=f"time gained as the log of {name} rises by one"
            )
        for i, shape in enumerate(self.shocks, 1):
            if shape not in _SHOCK_ENDINGS:
                raise unknown("shock", shape, _SHOCK_ENDINGS)
            parameters[f"shock{i}_start"] = Moment(
                f"start of shock {i}, from launch", typical=0.5, spread=0.25
            )
            parameters[f"shock{i}_size"] = Effect(f"relative change of pace as shock {i} starts")
            parameters[f"shock{i}_{_SHOCK_ENDINGS[shape][0]}"] = _SHOCK_ENDINGS[shape][1]
        for i in range(2, self.seasons + 1):
            parameters[f"season{i}"] = Shape(
                f"pace in period {i} of the cycle, against the first", spread=0.5
            )
        self.parameters = parameters
        super().__init__(**settings)

    def for_data(self, data: Data) -> Self:
        step = float(data.steps.min())
        seasons = data.clock.seasons(step) if self.seasons is True else self.seasons
        if self.seasons is True and seasons == 1:
            raise JaxdiffError(
                "seasons=True needs monthly or quarterly data. Give the number of periods in a cycle."
            )
        available = data.covariates.names if data.covariates else ()
        covariates = available if self.covariates is None else self.covariates
        cycle = self.cycle or (seasons * step if seasons > 1 else None)
        return self.replace(covariates=covariates, seasons=seasons, cycle=cycle)

    def field(self, t: Array, state: Array, par: Params) -> Array:
        knots = par.context.knots
        slopes = self._slopes(par)
        pace = 1 + jnp.sum(slopes * ((knots[:-1] <= t) & (t < knots[1:])))
        for start, end, size, growth in self._shocks(par):
            pace += jnp.where((start <= t) & (t < end), size * jnp.exp(growth * jnp.maximum(t - start, 0)), 0)
        if self.seasons > 1:
            phase = (t - knots[0]) / self._cycle % 1
            pace *= self._factors(par)[jnp.floor(phase * self.seasons).astype(int) % self.seasons]
        return pace * bass_rate(state, par.p, par.q)

    def closed_form(self, t: Array, par: Params) -> Array:
        def elapsed(since: Array, until: Array, growth: Array | None = None) -> Array:
            """The integral of the seasonal factor, times exp(growth (u - since)), over u up to t."""
            begin = jnp.maximum(since, 0)
            length = jnp.maximum(jnp.minimum(t, until) - begin, 0)
            if growth is None:
                return self._seasonal_time(begin, length, jnp.zeros(()), par)
            return jnp.exp(growth * (begin - since)) * self._seasonal_time(begin, length, growth, par)

        clock = elapsed(jnp.zeros(()), t)
        if self.covariates:
            clock += jnp.sum(self._slopes(par) * elapsed(par.context.knots[:-1], par.context.knots[1:]))
        for start, end, size, growth in self._shocks(par):
            clock += size * elapsed(start, end, growth)
        return bass_share(clock, par.p, par.q)

    def jumps(self, par: Params) -> Array:
        edges = [edge for start, end, _, _ in self._shocks(par) for edge in (start, end)]
        return jnp.concatenate([par.context.knots, jnp.array(edges)])

    def derived(self, par: Params) -> Outputs:
        return {f"season_factor{i}": each for i, each in enumerate(self._factors(par), 1) if self.seasons > 1}

    @property
    def positive_covariates(self) -> tuple[str, ...]:
        return self.covariates or ()

    @property
    def _cycle(self) -> float:
        return self.cycle or self.seasons

    def _factors(self, par: Params) -> Array:
        relative = jnp.array([1.0, *(par[f"season{i}"] for i in range(2, self.seasons + 1))])
        return relative / relative.mean()

    def _slopes(self, par: Params) -> Array:
        """What covariates add to the pace between knots, across which their logs are linear."""
        logs = jnp.log(par.context.covariates)
        gaps = jnp.diff(par.context.knots)
        pushed = sum(
            (par[f"b_{name}"] * jnp.diff(logs[:, i]) for i, name in enumerate(self.covariates or ())),
            0 * gaps,
        )
        return pushed / jnp.where(gaps > 0, gaps, 1)

    def _shocks(self, par: Params) -> list[tuple[Array, Array, Array, Array]]:
        """Each shock's start, end, size and growth rate."""
        found = []
        for i, shape in enumerate(self.shocks, 1):
            start, size, ending = (
                par[f"shock{i}_{part}"] for part in ("start", "size", _SHOCK_ENDINGS[shape][0])
            )
            forever = jnp.full((), jnp.inf)
            flat = jnp.zeros(())
            found.append(
                (start, forever, size, ending)
                if shape == "exponential"
                else (start, start + ending, size, flat)
            )
        return found

    def _seasonal_time(self, begin: Array, length: Array, growth: Array, par: Params) -> Array:
        """The integral over u in [0, length] of season(begin + u) exp(growth u)."""
        if self.seasons == 1:
            return _grown(growth, length)
        cycle = self._cycle
        width = self._cycle / self.seasons
        phase = ((begin - par.context.knots[0]) % cycle)[..., None]
        # Two cycles of edges cover one cycle from any phase; whole cycles then form a geometric series.
        edges = np.arange(2 * self.seasons + 1).reshape((1,) * begin.ndim + (-1,)) * width - phase
        factors = jnp.tile(self._factors(par), 2).reshape((1,) * begin.ndim + (-1,))

        def within(span: Array) -> Array:
            return (factors * jnp.diff(_grown(growth, jnp.clip(edges, 0, span[..., None])))).sum(-1)

        whole = jnp.floor(length / cycle) * cycle
        repeats = _grown(growth, whole) / _grown(growth, jnp.asarray(cycle))
        return repeats * within(jnp.full_like(length, cycle)) + jnp.exp(growth * whole) * within(
            length - whole
        )


def _grown(growth: Array, length: Array) -> Array:
    """The integral of exp(growth u) from 0 to length, also where growth is zero."""
    power = jnp.minimum(growth * length, _LARGEST_POWER)
    small = jnp.abs(power) < _SMALL_POWER
    return length * jnp.where(small, 1 + power / 2, jnp.expm1(power) / jnp.where(small, 1, power))


# A covariate moves the model's clock, so its coefficient is a time of either sign.
_ELASTICITY = Moment(typical=0.0, spread=0.15)
_SHOCK_ENDINGS: dict[str, tuple[str, Parameter]] = {
    "exponential": (
        "rate",
        SignedRate("growth of the shock: negative if it fades", typical=-5.0, spread=5.0),
    ),
    "rectangular": ("length", Duration("how long the shock lasts", typical=0.15, spread=0.75)),
}


class GuseoGuidolin(Model):
    """Bass adoption within a market that itself grows as word of the product spreads.

    B(t; p, q) is the share that has adopted in the Bass model.

        adopters = m sqrt(B(t; pc, qc)) B(t; ps, qs)

    Its parameters:

        m: Market size.
        pc: Innovation in communication.
        qc: Imitation in communication.
        ps: Innovation in adoption.
        qs: Imitation in adoption.

    Source: Guseo and Guidolin.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "pc": 0.01, "qc": 0.2, "ps": 0.02, "qs": 0.3}
        >>> curves = jd.simulate(jd.GuseoGuidolin(), params, [1, 2, 3])
    """

    parameters = {
        "m": MARKET,
        "pc": replace(INNOVATION, meaning="innovation in communication"),
        "qc": replace(IMITATION, meaning="imitation in communication"),
        "ps": replace(INNOVATION, meaning="innovation in adoption"),
        "qs": replace(IMITATION, meaning="imitation in adoption"),
    }

    def initial(self, par: Params) -> tuple[float, float]:
        return 0.0, 0.0

    def field(self, t: Array, state: tuple[Array, Array], par: Params) -> tuple[Array, Array]:
        return bass_rate(state[0], par.pc, par.qc), bass_rate(state[1], par.ps, par.qs)

    def closed_form(self, t: Array, par: Params) -> tuple[Array, Array]:
        return bass_share(t, par.pc, par.qc), bass_share(t, par.ps, par.qs)

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        aware, adopted = state
        # The inner `where` keeps the root's derivative finite at launch.
        potential = par.m * jnp.where(aware > 0, jnp.sqrt(jnp.where(aware > 0, aware, 1)), 0)
        return {"adopters": potential * adopted, "potential": potential}

    def resized(self, state: tuple[Array, Array], before: Params, after: Params) -> tuple[Array, Array]:
        return state[0], state[1] * before.m / after.m
