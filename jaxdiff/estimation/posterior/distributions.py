"""A problem's priors and likelihood as NumPyro distributions, which can draw as well as score."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from jaxdiff.batch.runner import take
from jaxdiff.dynamics.likelihood import log_prior, observations
from jaxdiff.dynamics.problem import Problem, is_improper
from jaxdiff.dynamics.spec import Row
from jaxdiff.estimation.posterior.density import Form, log_likelihood
from jaxdiff.models.base import Array
from jaxdiff.numerics import LEAST_SHARE

_TRIES = 64  # draws from a stated prior, of which the first within the parameter's range is kept
_TO_WORKING: dict[str, Callable] = {"log": jnp.log, "logit": jax.scipy.special.logit, "identity": jnp.asarray}


class WorkingScale(Distribution):
    """The prior of z, as series x free parameters. An improper prior is drawn from the default one."""

    support = constraints.independent(constraints.real, 2)

    def __init__(self, problem: Problem, rows: Row) -> None:
        self.problem = problem
        self.rows = rows
        super().__init__(event_shape=rows.centre.shape)

    def log_prob(self, z: Array) -> Array:
        rows = self.rows
        is_normal = rows.precision > 0
        heights = jnp.log(jnp.where(is_normal, rows.precision / (2 * np.pi), 1)) / 2
        of_all = jax.vmap(partial(log_prior, self.problem.spec, self.problem.priors))
        return jnp.vectorize(lambda own: of_all(rows, own).sum() + heights.sum(), signature="(s,f)->()")(z)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        count = int(np.prod(sample_shape))
        return jax.vmap(self._drawn)(jax.random.split(key, count)).reshape(*sample_shape, *self.event_shape)

    def _drawn(self, key: Array) -> Array:
        rows = self.rows
        spec = self.problem.spec
        spread = jnp.where(rows.precision > 0, jnp.maximum(rows.precision, LEAST_SHARE) ** -0.5, rows.spread)
        z = rows.centre + spread * jax.random.normal(key, self.event_shape)
        for column, place in enumerate(spec.free):
            slot = spec.slots[place]
            if slot.prior is None or is_improper(prior := self.problem.priors[slot.prior]):
                continue
            values = prior.sample(jax.random.fold_in(key, column), (len(z), _TRIES))
            scaled = (values - rows.offset[:, place, None]) / rows.unit[:, place, None]
            tries = _TO_WORKING[slot.link](scaled)
            z = z.at[:, column].set(tries[np.arange(len(z)), jnp.isfinite(tries).argmax(axis=1)])
        return z


class Observed(Distribution):
    """For each series, channels x points on the scale fitted. An unobserved point is drawn as NaN."""

    support = constraints.independent(constraints.real, 2)

    def __init__(self, form: Form, rows: Row, curves: Array, dispersion: Array, correlation: Array) -> None:
        self.form = form
        self.rows = rows
        self.given = curves, dispersion, correlation
        super().__init__(curves.shape[:1], curves.shape[1:], validate_args=False)

    def log_prob(self, values: Array) -> Array:
        rows = self.rows._replace(target=jnp.where(self.rows.weight > 0, values, self.rows.scale))
        return jax.vmap(partial(log_likelihood, self.form))(rows, *self.given)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """By NumPy, through the code that the rest of the package draws with."""
        curves = self.given[0]
        count = int(np.prod(sample_shape))
        shape = jax.ShapeDtypeStruct((len(curves), count, *self.event_shape), curves.dtype)

        def drawn(seed: Any, *given: Any) -> np.ndarray:
            rng = np.random.default_rng(np.asarray(seed))
            found = []
            for row, own in enumerate(zip(*map(np.asarray, given))):
                curve, dispersion, correlation = (np.repeat([each], count, axis=0) for each in own)
                found.append(
                    observations(
                        self.form.spec.noise, take(self.rows, row), curve, dispersion, correlation, rng
                    )
                )
            return np.where(self.rows.weight[:, None] > 0, found, np.nan).astype(shape.dtype)

        found = jax.pure_callback(
            drawn, shape, jax.random.bits(key, (2,)), *self.given, vmap_method="sequential"
        )
        return found.swapaxes(0, 1).reshape(*sample_shape, *curves.shape)
