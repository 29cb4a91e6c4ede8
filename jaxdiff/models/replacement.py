"""Durable goods, whose sales go on after everyone has bought one."""

from typing import Any

import jax.numpy as jnp

from jaxdiff import limits
from jaxdiff.models.base import Array, Model, Outputs, Params
from jaxdiff.models.bass import bass_rate
from jaxdiff.models.parameters import IMITATION, INNOVATION, MARKET, Duration, Share

_MOST_STAGES = 20
# The share that has bought, the replacements so far, and the units in each stage of wear; all over m.
Stock = tuple[Array, Array, Array]


class Replacement(Model):
    """First purchases follow Bass. Units wear out, and a share of them is replaced.

    `adopters` counts all units sold, and `active` those in use.

    F is the share that has bought a first unit.

        F' = (p + q F)(1 - F)
        sales = m F' + r (units that wear out)

    Its parameters:

        m: Market size.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.
        lifetime: Mean lifetime of a unit.
        r: Share of worn-out units that are replaced.

    Source: Bass (1969) for first purchases, with Erlang lifetimes.

    Args:
        stages: A unit passes through this many stages of wear. With one it is as likely to fail at any age;
            with more, lifetimes gather round their mean (an Erlang distribution).
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p": 0.01, "q": 0.3, "lifetime": 8, "r": 0.9}
        >>> curves = jd.simulate(jd.Replacement(), params, [1, 2, 3])
    """

    parameters = {
        "m": MARKET,
        "p": INNOVATION,
        "q": IMITATION,
        "lifetime": Duration("mean lifetime of a unit", typical=0.4, spread=0.75),
        "r": Share("share of worn-out units that are replaced", typical=0.8),
    }
    diffusing = "first_purchases"
    remedy = "observe the stock in use as well as sales"

    def __init__(self, stages: int = 3, **settings: Any) -> None:
        self.stages = limits.count(stages, "stages", _MOST_STAGES)
        super().__init__(**settings)

    def initial(self, par: Params) -> Stock:
        return jnp.zeros(()), jnp.zeros(()), jnp.zeros(self.stages)

    def field(self, t: Array, state: Stock, par: Params) -> Stock:
        bought, _, in_use = state
        first_purchases = bass_rate(bought, par.p, par.q)
        ageing = in_use * self.stages / par.lifetime
        replacements = par.r * ageing[-1]
        arriving = jnp.append(first_purchases + replacements, ageing[:-1])
        return first_purchases, replacements, arriving - ageing

    def outputs(self, t: Array, state: Stock, par: Params) -> Outputs:
        bought, replaced, in_use = state
        return {
            "adopters": par.m * (bought + replaced),
            "active": par.m * in_use.sum(),
            "first_purchases": par.m * bought,
            "replacements": par.m * replaced,
        }
