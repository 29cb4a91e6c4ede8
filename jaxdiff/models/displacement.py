"""Technologies that displace one another: by shares of a whole, or as species in one habitat."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxdiff import limits
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, Model, Outputs, Params, entered, largest, ranks
from jaxdiff.models.parameters import Effect, Rate, Share, SignedRate, Size
from jaxdiff.notes import Note
from jaxdiff.numerics import LEAST_SHARE

_SHARE_TOTALS = (1.0, 100.0)
_ROUNDING = 0.02  # published shares miss their total by up to this much
_ABSENT = -1e3  # a log weight whose exponential is zero
_HIGHEST_SHARE = 1 - 1e-12
_TAKEOVER = np.log(9 * 9)  # the rise in log odds from 10% to 90%


class Substitution(Model):
    """Technologies share a whole, and each gains on the others at a steady rate, fitted jointly.

    Each is described against the one launched before it, so the first has no `lead` or `entry_share`.
    Data that add up to 1 or 100 are shares. Any others are volumes, whose total grows at a steady rate.

    f_i is technology i's share, and a_i its fitness: the sum of the leads up to its own.

        f_i' = f_i (a_i - sum_j a_j f_j)

    Its parameters:

        lead: Growth of the log of its ratio to the one before.
        entry_share: Share at launch.
        total: Total of all at the first launch.
        growth: Growth rate of the total.

    Source: Fisher and Pry; Marchetti and Nakicenovic.

    Args:
        whole: What shares add up to; by default it is read from the data. False takes them as volumes.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"lead": 0.3, "entry_share": [0.5, 0.05], "total": 100, "growth": 0.02}
        >>> curves = jd.simulate(jd.Substitution(), params, [1, 2, 3])
    """

    parameters = {
        "lead": SignedRate(
            "growth of the log of its ratio to the one before", typical=8.0, spread=8.0, per_series=True
        ),
        "entry_share": Share("share at launch", typical=0.02, spread=2.5, per_series=True),
        "total": Size("total of all at the first launch", typical=0.4, ceiling=False),
        "growth": SignedRate("growth rate of the total", spread=2.0),
    }
    joint = True
    keeps_adopters = False
    least_series = 2
    diffusing = "active"
    remedy = "wait until the newest technology has a larger share"

    def __init__(self, whole: float | bool | None = None, **settings: Any) -> None:
        if whole is True or not (whole is None or (isinstance(whole, int | float) and 0 <= whole < np.inf)):
            raise JaxdiffError(f"whole is what the shares add up to, such as 100, or False; not {whole!r}.")
        self.whole = whole
        super().__init__(**settings)

    @property
    def sum_of_series(self) -> float | None:
        return self.whole or None

    def for_data(self, data: Data) -> Self:
        _require_rival_levels(self, data)
        first = int(np.argmin(_launches(data)))
        settings = {
            name: _with_one_fixed(self.settings.get(name), data, first, value)
            for name, value in (("lead", 0.0), ("entry_share", 1.0))
        }
        whole = _whole_of(data) if self.whole is None else self.whole
        return self.replace(whole=whole, **settings, **({"total": whole, "growth": 0.0} if whole else {}))

    def initial(self, par: Params) -> tuple[Array, Array]:
        """Log weights that give each technology its entry share on its launch, and the log of the total."""
        entry = par.context.entry
        fitness = self._fitness(par)
        place = ranks(entry)
        weights = jnp.zeros(len(entry))
        share = jnp.clip(par.entry_share, LEAST_SHARE, _HIGHEST_SHARE)
        for turn in range(1, len(entry)):
            launch = jnp.where(place == turn, entry, 0).sum()
            incumbents = _log_sum(jnp.where(place < turn, weights + fitness * launch, _ABSENT))
            own = incumbents + jnp.log(share) - jnp.log1p(-share) - fitness * launch
            weights = jnp.where(place == turn, own, weights)
        return weights, jnp.zeros(())

    def field(self, t: Array, state: tuple[Array, Array], par: Params) -> tuple[Array, Array]:
        # Shares are in proportion to weights, so this is the replicator equation f' = f (a - mean a).
        return self._fitness(par), par.growth

    def closed_form(self, t: Array, par: Params) -> tuple[Array, Array]:
        return self.initial(par)[0] + self._fitness(par) * t, par.growth * t

    def outputs(self, t: Array, state: tuple[Array, Array], par: Params) -> Outputs:
        weights, log_growth = state
        present = t >= par.context.entry
        weights = jnp.where(present, weights - largest(jnp.where(present, weights, -jnp.inf)), _ABSENT)
        share = present * jnp.exp(weights - _log_sum(weights))
        volume = par.total * jnp.exp(log_growth) * share
        return {"adopters": volume, "active": volume, "share": share}

    def jumps(self, par: Params) -> Array:
        return par.context.entry

    def resized(self, state: tuple[Array, Array], before: Params, after: Params) -> tuple[Array, Array]:
        """The volumes follow the total at once."""
        return state

    def derived(self, par: Params) -> Outputs:
        follows = (ranks(par.context.entry) > 0) & (par.lead != 0)
        takeover = _TAKEOVER / jnp.where(follows, par.lead, 1)
        return {"a": self._fitness(par), "takeover_time": jnp.where(follows, takeover, jnp.nan)}

    def _fitness(self, par: Params) -> Array:
        """Each technology's growth against the first: the sum of the leads up to its own."""
        place = ranks(par.context.entry)
        counted = (place[None] <= place[:, None]) & (place[None] > 0)
        return (counted * par.lead[None]).sum(axis=1)


class LotkaVolterra(Model):
    """Rivals that each grow logistically, and crowd or help one another, fitted jointly.

    `alpha` is how much room one user of another series takes from this one. With more than two series it
    is an array over the others, in the data's order.

    N_i is rival i's level.

        N_i' = r_i N_i (1 - (N_i + sum_j alpha_ij N_j) / K_i)

    Its parameters:

        K: Level at which it would settle alone.
        r: Growth rate while small and alone.
        alpha: Room taken by one user of a rival; negative if it helps.
        initial: Level at launch.

    Source: Lotka and Volterra.

    Args:
        rivals: The number of series; by default the data's.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"K": [100, 80], "r": [0.5, 0.3], "alpha": [0.5, 0.4], "initial": [2, 1]}
        >>> curves = jd.simulate(jd.LotkaVolterra(), params, [1, 2, 3])
    """

    joint = True
    keeps_adopters = False
    least_series = 2
    diffusing = "active"
    remedy = "fix an alpha at 0"

    def __init__(self, rivals: int = 2, **settings: Any) -> None:
        self.rivals = limits.count(rivals, "rivals", limits.JOINT_SERIES, least=2)
        self.parameters = {
            "K": Size("level at which it would settle alone", per_series=True),
            "r": Rate("growth rate while small and alone", per_series=True),
            "alpha": Effect(
                "room taken by one user of a rival; negative if it helps",
                per_series=True,
                shape=rivals - 1 if rivals > 2 else (),
            ),
            "initial": Size("level at launch", typical=0.05, spread=2.0, ceiling=False, per_series=True),
        }
        super().__init__(**settings)

    def for_data(self, data: Data) -> Self:
        _require_rival_levels(self, data)
        return self.replace(rivals=len(data))

    def initial(self, par: Params) -> Array:
        if len(par.K) != self.rivals:
            raise JaxdiffError(f"These parameters are for {len(par.K)} series. Pass rivals={len(par.K)}.")
        # In logs, so that no level can turn negative.
        return jnp.log(par.initial / par.K)

    def field(self, t: Array, state: Array, par: Params) -> Array:
        present = entered(t, par)
        levels = present * par.K * jnp.exp(state)
        crowding = (interaction_matrix(par.alpha) * levels[None]).sum(axis=1)
        return present * par.r * (1 - crowding / par.K)

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        levels = entered(t, par) * par.K * jnp.exp(state)
        return {"adopters": levels, "active": levels}

    def jumps(self, par: Params) -> Array:
        return par.context.entry


def interaction_matrix(alpha: Array) -> Array:
    """From each series' effects of the others to the full matrix, with ones on its diagonal."""
    count = len(alpha)
    row, column = np.indices((count, count))
    among_others = np.minimum(column - (column > row), count - 2)
    return jnp.where(row == column, 1.0, alpha.reshape(count, -1)[row, among_others])


def _log_sum(logs: Array) -> Array:
    top = largest(logs)
    return top + jnp.log(jnp.exp(logs - top).sum())


def _require_rival_levels(model: Model, data: Data) -> None:
    name = type(model).__name__
    if len(data) < 2:
        raise JaxdiffError(f"{name} needs two or more series. For one, use Logistic.")
    if data.kind in ("new", "both"):
        raise JaxdiffError(
            Note(
                f"{name} describes levels, such as users, shares or yearly volumes. Read the data as levels.",
                {"kind": "active"},
            )
        )


def _launches(data: Data) -> np.ndarray:
    first_positive = np.where(data.positive, data.times, np.inf).min(axis=1)
    return np.where(np.isnan(data.launches), first_positive - data.steps.min(), data.launches)


def _with_one_fixed(setting: Any, data: Data, position: int, value: float) -> Any:
    """A setting for each series, in which one series is fixed at `value`."""
    if isinstance(setting, dict):
        return {str(name): each for name, each in setting.items()} | {str(data.names[position]): value}
    each = setting if isinstance(setting, list) else [setting] * len(data)
    return [value if place == position else own for place, own in enumerate(each)]


def _whole_of(data: Data) -> float | bool:
    """1 or 100 if the series always add up to that, and otherwise False."""
    values = data.values[:, -1]
    seen = np.isfinite(values) & np.isfinite(data.times)
    totals = np.bincount(np.unique(data.times[seen], return_inverse=True)[1], values[seen])
    return next((whole for whole in _SHARE_TOTALS if np.allclose(totals, whole, _ROUNDING, 0)), False)
