"""Who stays: customers differ in their chance of leaving (Fader and Hardie 2007; Fader and others 2018)."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Array, Model, Outputs, Params
from jaxdiff.models.parameters import Shape
from jaxdiff.notes import Note


class Retention(Model):
    """Each customer has a chance of leaving, and those chances follow a beta distribution.

    The likeliest to leave go first, so a cohort's churn falls with age. With `ageing`, each customer's own
    chance also changes: it rises if c is above 1, and falls if it is below.

    B is the beta function, and c is 1 without ageing.

        active = B(alpha, beta + t^c) / B(alpha, beta)

    Its parameters:

        alpha: Weight of customers who are quick to leave.
        beta: Weight of customers who are slow to leave.
        c: With ageing, how each customer's own chance changes.

    Source: Fader and Hardie (2007); with ageing, Fader, Hardie, Liu, Davin and Steenburgh (2018).

    Args:
        ageing: Estimate c.
        **settings: A fixed value or a prior for any parameter; see `Model`.

    Examples:
        >>> params = {"alpha": 0.7, "beta": 1.2}
        >>> curves = jd.simulate(jd.Retention(), params, [1, 2, 3])
    """

    parameters = {
        "alpha": Shape("weight of customers who are quick to leave", typical=0.7, spread=1.5),
        "beta": Shape("weight of customers who are slow to leave", typical=3.0, spread=2.0),
    }
    remedy = "follow the cohorts for longer"

    def __init__(self, ageing: bool = False, **settings: Any) -> None:
        self.ageing = ageing
        if ageing:
            ageing_power = Shape("how each customer's own chance changes with age", spread=0.3)
            self.parameters = {**self.parameters, "c": ageing_power}
        super().__init__(**settings)

    def initial(self, par: Params) -> float:
        return 1.0

    def field(self, t: Array, state: Array, par: Params) -> Array:
        worn = par.beta + self._wear(t, par)
        pace = par.c * self._wear(t, par) / jnp.where(t > 0, t, 1) if self.ageing else 1
        return state * pace * (digamma(worn) - digamma(par.alpha + worn))

    def closed_form(self, t: Array, par: Params) -> Array:
        worn = par.beta + self._wear(t, par)
        at_joining = gammaln(par.beta) - gammaln(par.alpha + par.beta)
        return jnp.exp(gammaln(worn) - gammaln(par.alpha + worn) - at_joining)

    def outputs(self, t: Array, state: Array, par: Params) -> Outputs:
        return {"adopters": jnp.ones_like(state), "active": state}

    def derived(self, par: Params) -> Outputs:
        """The share lost in the first period; and from 0 to 1, how unlike the customers are."""
        weight = par.alpha + par.beta
        return {"first_churn": par.alpha / weight, "polarisation": 1 / (weight + 1)}

    def for_data(self, data: Data) -> Self:
        if data.at_risk is None and (data.kind != "active" or np.nanmax(data.values, initial=0) > 1):
            raise JaxdiffError(
                Note(
                    "Retention gives the share of a cohort that remains. Read the data as cohorts.",
                    {"cohorts": True},
                )
            )
        return self

    def _wear(self, t: Array, par: Params) -> Array:
        """How many periods' chances of leaving a customer has faced by age t."""
        return jnp.where(t > 0, jnp.where(t > 0, t, 1) ** par.c, 0) if self.ageing else t
