"""Diffrax's Tsit5 with its stages written out and a leaner interpolant.

On batches of small systems this is about twice as fast as the stock solver, and it differentiates in
both modes. Diffrax is slow to import and formulas do not need it, so the solver is built on first use.
"""

from functools import cache, reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.models.base import Array, State

# The stages' weights in Tsitouras's interpolant, at the middle of a step.
_HALFWAY = np.array(
    [
        0.107412352300969,
        0.01135625,
        0.395609030560453,
        -0.344752143525936,
        1.31618536495816,
        -1.01706085429365,
        0.03125,
    ]
)


@cache
def tsit5() -> Any:
    import diffrax

    tableau = diffrax.Tsit5.tableau
    (first, last) = np.eye(7)[[0, 6]]
    # How far that midpoint lies from the midpoint of the cubic through both ends.
    bump_weights = _HALFWAY - tableau.b_sol / 2 - (first - last) / 8

    class Quartic(diffrax.AbstractLocalInterpolation):
        t0: Any  # type: ignore[misc]
        t1: Any  # type: ignore[misc]
        y0: State
        y1: State
        k0: State
        k1: State
        bump: State

        def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
            if t1 is not None:
                return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
            u = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            v = 1 - u

            def between(y0: Array, y1: Array, k0: Array, k1: Array, bump: Array) -> Array:
                return y0 + u * ((y1 - y0) * u * (1 + 2 * v) + v * (k0 * v - k1 * u + 16 * u * v * bump))

            return jax.tree.map(between, self.y0, self.y1, self.k0, self.k1, self.bump)

    class UnrolledTsit5(diffrax.Tsit5):
        interpolation_cls: ClassVar[Any] = Quartic

        def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> State:
            return terms.vf(t0, y0, args)

        def step(
            self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
        ) -> Any:
            stages = [solver_state if made_jump is False else terms.vf(t0, y0, args)]
            dt = t1 - t0

            def combine(weights: np.ndarray) -> State:
                def leaf(*slopes: Array) -> Array:
                    return dt * reduce(
                        jax.lax.add, [float(w) * slope for w, slope in zip(weights, slopes) if w]
                    )

                return jax.tree.map(leaf, *stages)

            for weights, fraction in zip(tableau.a_lower, tableau.c):
                y1 = jax.tree.map(jax.lax.add, y0, combine(weights))
                stages.append(terms.vf(t1 if fraction == 1 else t0 + float(fraction) * dt, y1, args))
            dense = {
                "y0": y0,
                "y1": y1,
                "k0": combine(first),
                "k1": combine(last),
                "bump": combine(bump_weights),
            }
            return y1, combine(tableau.b_error), dense, stages[-1], diffrax.RESULTS.successful

    return UnrolledTsit5()
