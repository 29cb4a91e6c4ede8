"""Products that follow one another: generations, and an entrant against an incumbent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from jaxdiff import limits
from jaxdiff.data.columns import as_list
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, Model, Outputs, Params, entered, largest, ranks
from jaxdiff.models.bass import bass_rate, bass_share
from jaxdiff.models.parameters import IMITATION, INNOVATION, MARKET, Parameter, SignedRate, Size
from jaxdiff.notes import Note


class NortonBass(Model):
    """Each generation adds its own market and takes over its predecessors' users, fitted jointly.

    Generations are ordered by launch. They share p and q unless `shared` names fewer.

    F_g is the Bass share of generation g, counted from its own launch.

        adopters_g = F_g (m_g + adopters_(g-1))
        active_g = adopters_g (1 - F_(g+1))

    Its parameters:

        m: Market that this generation adds.
        p: Innovation: adoption regardless of others.
        q: Imitation: adoption by word of mouth.

    Source: Norton and Bass.

    Args:
        shared: The parameters that all generations have in common.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": [100, 60], "p": 0.02, "q": 0.4, "entry": [0, 10]}  # each one's launch
        >>> curves = jd.simulate(jd.NortonBass(), params, range(30))
    """

    parameters = {
        "m": Size("market that this generation adds", typical=1.0, per_series=True),
        "p": replace(INNOVATION, typical=0.3, spread=1.5, per_series=True),
        "q": replace(IMITATION, typical=10.0, spread=1.0, per_series=True),
    }
    joint = True

    def __init__(self, shared: Sequence[str] = ("p", "q"), **settings: Any) -> None:
        self.shared = tuple(as_list(shared))
        super().__init__(**settings)

    def initial(self, par: Params) -> Array:
        return jnp.zeros_like(par.m)

    def field(self, t: Array, state: Array, par: Params) -> Array:
        return entered(t, par) * bass_rate(state, par.p, par.q)

    def closed_form(self, t: Array, par: Params) -> Array:
        return bass_share(t - par.context.entry, par.p, par.q)

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        place = ranks(par.context.entry)
        order = jnp.zeros_like(place).at[place].set(jnp.arange(len(place)))
        shares = state[order]
        reached = [jnp.zeros(())]
        for share, market in zip(shares, par.m[order]):
            reached.append(share * (market + reached[-1]))
        adopters = jnp.stack(reached[1:])
        active = adopters * (1 - jnp.append(shares[1:], 0))
        return {"adopters": adopters[place], "active": active[place]}

    def jumps(self, par: Params) -> Array:
        return par.context.entry

    def resized(self, state: Array, before: Params, after: Params) -> Array:
        place = ranks(before.context.entry)
        adopters = self.outputs(jnp.zeros(()), state, before)["adopters"]
        inherited = ((place[None] == place[:, None] - 1) * adopters[None]).sum(axis=1)
        return adopters / (after.m + inherited)


class Rivalry(Model):
    """Two products in one market, each helped or hurt by talk of the other (UCRCD), fitted jointly.

    Product 1 is the first to launch.

    Z1 and Z2 are each product's adopters, and Z is their sum.

        Z1' = (p1 + (q1 + d) Z1/m + q1 Z2/m)(m - Z)
        Z2' = (p2 + (q2 - g) Z1/m + q2 Z2/m)(m - Z)

    Its parameters:

        m: Market size for both.
        p1: Innovation for product 1.
        q1: Word of mouth for product 1 from users of product 2.
        d: Extra word of mouth for product 1 from its own users.
        p2: Innovation for product 2.
        q2: Word of mouth for product 2 from its own users.
        g: Shortfall in word of mouth for product 2 from users of product 1.

    Source: Guseo and Mortarino.

    Args:
        monopoly: Give product 1 its own m0, p0 and q0 for its time alone.
        floor: Stop a product's sales at zero where the printed equations would turn them negative.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"m": 100, "p1": 0.01, "q1": 0.2, "d": 0.1, "p2": 0.02, "q2": 0.3, "g": 0.1}
        >>> curves = jd.simulate(jd.Rivalry(), params, [1, 2, 3])
    """

    joint = True
    least_series = 2
    remedy = "fix d and g at 0"

    def __init__(self, monopoly: bool = False, floor: bool = True, **settings: Any) -> None:
        self.monopoly = limits.flag(monopoly, "monopoly")
        self.floor = limits.flag(floor, "floor")
        parameters: dict[str, Parameter] = {
            "m": replace(MARKET, meaning="market size for both"),
            "p1": replace(INNOVATION, meaning="innovation for product 1"),
            "q1": SignedRate("word of mouth for product 1 from users of product 2", typical=1.0),
            "d": SignedRate("extra word of mouth for product 1 from its own users", typical=2.0),
            "p2": replace(INNOVATION, meaning="innovation for product 2"),
            "q2": SignedRate("word of mouth for product 2 from its own users", typical=4.0),
            "g": SignedRate("shortfall in word of mouth for product 2 from users of product 1", typical=3.0),
        }
        if monopoly:
            parameters |= {
                "m0": replace(MARKET, meaning="market size before the entrant", ceiling=False),
                "p0": replace(INNOVATION, meaning="innovation before the entrant"),
                "q0": replace(IMITATION, meaning="imitation before the entrant"),
            }
        self.parameters = parameters
        super().__init__(**settings)

    def initial(self, par: Params) -> tuple[float, float]:
        if len(par.context.entry) != 2:
            raise JaxdiffError(
                Note(f"Rivalry needs two series, not {len(par.context.entry)}. Read exactly two.", "series")
            )
        return 0.0, 0.0

    def field(self, t: Array, state: tuple[Array, Array], par: Params) -> tuple[Array, Array]:
        first, second = state
        room = 1 - first - second
        contested = t >= par.context.entry.max()
        gain_first = (par.p1 + (par.q1 + par.d) * first + par.q1 * second) * room
        gain_second = (par.p2 + (par.q2 - par.g) * first + par.q2 * second) * room
        if self.floor:
            gain_first = jnp.maximum(gain_first, 0)
            gain_second = jnp.maximum(gain_second, 0)
        if self.monopoly:
            alone = par.m0 / par.m * bass_rate(first * par.m / par.m0, par.p0, par.q0)
            gain_first = jnp.where(contested, gain_first, alone)
        return gain_first, jnp.where(contested, gain_second, 0)

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        in_order = par.m * jnp.stack(state)
        entry = par.context.entry
        return {"adopters": jnp.where(entry[0] <= entry[1], in_order, in_order[::-1])}

    def jumps(self, par: Params) -> Array:
        return largest(par.context.entry)[None]
