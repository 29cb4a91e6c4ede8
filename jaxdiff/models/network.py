"""Growth on a network whose members differ in how many others they know (Zhan and Tse)."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdiff import limits
from jaxdiff.models.base import Array, Model, Outputs, Params, namespace
from jaxdiff.models.parameters import INNOVATION, Parameter, Rate, Shape, Size

_MOST_GROUPS = 20


class NetworkGrowth(Model):
    """Groups of size N that respond to word of mouth at rate a, in increasing order of a.

    `x0` is the number of users at launch, spread over the groups by size. With one group, `d` is the
    variance term. Both are zero unless set or given as "estimate".

    x_i is the users in group i.

        x_i' = (N_i - x_i)(a_i sum_j a_j x_j / sum_j a_j N_j + c2)

    With one group, d a x^2 / N is taken off that.

    Its parameters:

        N: A group's size. With several groups they are N1, N2 and so on.
        a: A group's word of mouth, numbered in the same way.
        c2: Personal choice: adoption regardless of others.
        x0: Users at launch.
        d: Variance of the number of contacts.

    Source: Zhan and Tse, A Universal Model for Growth of User Population of Products and Services.

    Args:
        groups: How many there are. One group is Bass.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"N": 100, "a": 0.3, "c2": 0.01}
        >>> curves = jd.simulate(jd.NetworkGrowth(), params, [1, 2, 3])
    """

    def __init__(self, groups: int = 1, **settings: Any) -> None:
        self.groups = limits.count(groups, "groups", _MOST_GROUPS)
        parameters: dict[str, Parameter] = {}
        for label in self._labels:
            parameters[f"N{label}"] = Size(f"size of group {label or 1}", typical=2 / groups)
        for label in self._labels:
            parameters[f"a{label}"] = Rate(f"word of mouth in group {label or 1}", spread=1.5)
        parameters["c2"] = replace(INNOVATION, meaning="personal choice: adoption regardless of others")
        parameters["x0"] = Size("users at launch", typical=0.01, spread=2.0, ceiling=False, default=0.0)
        if groups == 1:
            parameters["d"] = Shape("variance of the number of contacts", typical=0.3, default=0.0)
        self.parameters = parameters
        super().__init__(**settings)

    @property
    def _labels(self) -> list[str]:
        return [""] if self.groups == 1 else [str(i + 1) for i in range(self.groups)]

    def _each(self, par: Params, name: str) -> list[Array]:
        return [par[name + label] for label in self._labels]

    def initial(self, par: Params) -> list[Array]:
        return [par.x0 / sum(self._each(par, "N"))] * self.groups

    def field(self, t: Array, state: list[Array], par: Params) -> list[Array]:
        rates = self._each(par, "a")
        links = [rate * size for rate, size in zip(rates, self._each(par, "N"))]
        contact = sum(link * share for link, share in zip(links, state)) / sum(links)
        crowding = par.d if self.groups == 1 else 0
        return [(1 - x) * (rate * contact + par.c2) - crowding * rate * x**2 for rate, x in zip(rates, state)]

    def closed_form(self, t: Array, par: Params) -> list[Array] | None:
        if self.groups > 1:
            return None
        # A Riccati equation x' = c2 + b x - g x^2, solved about its upper root.
        root, ceiling = self._root_and_ceiling(par)
        start = par.x0 / par.N
        decay = jnp.exp(-root * t)
        pull = par.a * (1 + par.d) * start + par.c2 / ceiling
        return [ceiling - (ceiling - start) * root * decay / (pull + (root - pull) * decay)]

    def outputs(self, t: Array, state: list[Array], par: Params) -> Outputs:
        sizes = self._each(par, "N")
        users = [size * share for size, share in zip(sizes, state)]
        total = jnp.stack(users).sum()
        groups = {f"group_{label}": each for label, each in zip(self._labels, users) if label}
        return {"adopters": total, **groups, "remaining": sum(sizes) - total}

    def resized(self, state: list[Array], before: Params, after: Params) -> list[Array]:
        return [x * old / new for x, old, new in zip(state, self._each(before, "N"), self._each(after, "N"))]

    def derived(self, par: Params) -> Outputs:
        sizes = jnp.stack(self._each(par, "N"))
        rates = self._each(par, "a")
        found = {"market_size": sizes.sum(), "personal_choice": par.c2, "degree_ratio": rates[-1] / rates[0]}
        for label, rate, size in zip(self._labels, rates, sizes):
            found |= {f"micro_word_of_mouth{label}": rate, f"macro_word_of_mouth{label}": rate / size}
        if self.groups == 1:
            found["s_shaped"] = jnp.where(
                par.x0 <= par.N * (par.a - par.c2) / (2 * par.a * (1 + par.d)), 1.0, 0.0
            )
        return found

    def relabel(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        names = [[letter + label for label in self._labels] for letter in "aN"]
        if any(name in self.settings for row in names for name in row):
            return values  # the user has told the groups apart
        xp = namespace(*values.values())
        order = xp.argsort(xp.stack([values[name] for name in names[0]]), axis=0)
        for row in names:
            ordered = xp.take_along_axis(xp.stack([values[name] for name in row]), order, 0)
            values = values | dict(zip(row, ordered))
        return values

    def _root_and_ceiling(self, par: Params) -> tuple[Array, Array]:
        slope = par.a - par.c2
        bend = par.a * (1 + par.d)
        root = jnp.sqrt(slope**2 + 4 * bend * par.c2)
        rising = slope > 0
        wide = root + jnp.abs(slope)
        return root, jnp.where(rising, wide / (2 * jnp.where(rising, bend, 1)), 2 * par.c2 / wide)
