"""Services that lose customers, alone or to rivals (Libai, Muller and Peres 2009)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.errors import unknown
from jaxdiff.models.base import Array, Model, Outputs, Params, entered
from jaxdiff.models.parameters import ESTIMATE, IMITATION, INNOVATION, MARKET, Rate, Size

_DISADOPTION = Rate("share of customers who give up the service each period", typical=0.7, below=1.0)
_LEAST_IMITATION = 1e-12  # against p, since the formula divides by it
_TRACE = 1e-9


class Services(Model):
    """Customers leave at rate delta and may rejoin, so `adopters` counts gross additions.

    N is `active`.

        N' = p (m - N) + q (1 - delta)(N/m)(m - N) - delta N

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.
        delta: Share of customers who give up the service each period.

    Source: Libai, Muller and Peres (2009), The Diffusion of Services.

    Args:
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3, "delta": 0.1}
        >>> curves = jd.simulate(jd.Services(), params, [1, 2, 3])
    """

    parameters = {"m": MARKET, "p": INNOVATION, "q": IMITATION, "delta": _DISADOPTION}
    diffusing = "active"
    remedy = "observe gross additions as well as active users"

    def initial(self, par: Params) -> tuple[float, float]:
        return 0.0, 0.0

    def field(self, t: Array, state: tuple[Array, Array], par: Params) -> tuple[Array, Array]:
        active, _ = state
        joining = (par.p + par.q * (1 - par.delta) * active) * (1 - active)
        return joining - par.delta * active, par.delta * active

    def closed_form(self, t: Array, par: Params) -> tuple[Array, Array]:
        p_bar, q_bar, imitation = self._as_bass(par)
        grown = -jnp.expm1(-(p_bar + q_bar) * t)
        spread = p_bar + q_bar * jnp.exp(-(p_bar + q_bar) * t)
        # Two spellings of one logarithm, each accurate where the other cancels.
        shrink = q_bar * grown / (p_bar + q_bar)
        log_spread = jnp.where(
            shrink < 0.5, jnp.log1p(-jnp.minimum(shrink, 0.5)), jnp.log(spread / (p_bar + q_bar))
        )
        return par.p * grown / spread, par.delta * (q_bar * t + log_spread) / imitation

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        active, left = state
        return {"adopters": par.m * (active + left), "active": par.m * active, "disadoption": par.m * left}

    def derived(self, par: Params) -> Outputs:
        p_bar, q_bar, imitation = self._as_bass(par)
        return {"m_bar": par.m * q_bar / imitation, "p_bar": p_bar, "q_bar": q_bar}

    def _as_bass(self, par: Params) -> tuple[Array, Array, Array]:
        """The p and q of the Bass curve that active users follow, and the effective word of mouth."""
        imitation = jnp.maximum(par.q * (1 - par.delta), _LEAST_IMITATION * par.p)
        net = imitation - par.p - par.delta
        larger = (jnp.sqrt(net**2 + 4 * imitation * par.p) + jnp.abs(net)) / 2
        smaller = imitation * par.p / larger
        return jnp.where(net > 0, smaller, larger), jnp.where(net > 0, larger, smaller), imitation


class Competition(Model):
    """Firms that share a market and lose customers to each other, fitted jointly.

    N_i is firm i's customers, N is their sum, and e_ij is the share of j's switchers that i wins.

        N_i' = p_i (m - N) + q_i (1 - delta_i)(N_i/m)(m - N) - (delta_i + c_i) N_i + sum_j e_ij c_j N_j

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.
        delta: Share of customers who give up the service each period.
        c: Rate at which customers switch to a rival.
        initial: Customers at entry.

    Source: Libai, Muller and Peres (2009), The Diffusion of Services.

    Args:
        shared: The parameters that all firms have in common.
        churn: Whether a firm's switchers go to its rivals in "equal" parts or by their "size".
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": [0.01, 0.02], "q": 0.3, "delta": 0.1, "c": 0.05}
        >>> curves = jd.simulate(jd.Competition(), params, [1, 2, 3])
    """

    parameters = {
        "m": MARKET,
        "p": replace(INNOVATION, per_series=True),
        "q": replace(IMITATION, per_series=True),
        "delta": replace(_DISADOPTION, per_series=True),
        "c": Rate("rate at which customers switch to a rival", typical=0.7, per_series=True),
        "initial": Size("customers at entry", typical=0.3, ceiling=False, default=0.0, per_series=True),
    }
    joint = True
    diffusing = "active"
    remedy = "share more parameters between firms"

    def __init__(
        self, shared: Sequence[str] = ("delta",), churn: Literal["equal", "size"] = "equal", **settings: Any
    ) -> None:
        if churn not in ("equal", "size"):
            raise unknown("churn rule", churn, ["equal", "size"])
        self.shared = tuple(as_list(shared))
        self.churn = churn
        super().__init__(**settings)

    def for_data(self, data: Data) -> Self:
        """Estimate the starting base of firms whose first value is too large for one period's growth."""
        if "initial" in self.settings or "active" not in data.channels or data.estimate_launch:
            return self
        under_way = []
        for levels, launch in zip(data.values[:, -1], data.launches):
            early = levels[levels > 0][:4]
            under_way.append(
                np.isnan(launch) and len(early) > 1 and early[0] > 2 * np.median(np.abs(np.diff(early)))
            )
        return (
            self.replace(initial=[ESTIMATE if each else 0.0 for each in under_way])
            if any(under_way)
            else self
        )

    def initial(self, par: Params) -> Array:
        return jnp.zeros((4, len(par.p))).at[0].set(par.initial / par.m)

    def field(self, t: Array, state: Array, par: Params) -> Array:
        present = entered(t, par)
        active = state[0] * present
        joining = present * (par.p + par.q * (1 - par.delta) * active) * (1 - active.sum())
        # A trace of pull lets a firm with no customers yet take switchers when it is the only rival.
        pull = present if self.churn == "equal" else active + _TRACE * present
        has_rivals = present.sum() > 1
        leaving = par.delta * active
        switching = jnp.where(has_rivals, par.c * active, 0)
        rivals = 1 - jnp.eye(len(active))
        per_pull = switching / jnp.where(has_rivals, (rivals * pull[None]).sum(1), 1)
        arriving = pull * (rivals * per_pull[None]).sum(1)
        return jnp.stack([joining + arriving - leaving - switching, leaving, switching, arriving])

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        active, left, switched_out, switched_in = par.m * state * entered(t, par)[None]
        return {
            "adopters": active + left + switched_out,
            "active": active,
            "disadoption": left,
            "switched_out": switched_out,
            "switched_in": switched_in,
        }

    def jumps(self, par: Params) -> Array:
        return par.context.entry
