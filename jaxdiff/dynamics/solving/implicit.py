"""Diffrax's Kvaerno4, an implicit solver for stiff fields, with a fixed number of Newton steps.

The stock solver's root finder calls LAPACK and loops until it converges, so it fits neither a CPU kernel nor
reverse-mode derivatives. Here a step that has not converged shows as integration error, and the grid is
refined.
"""

from functools import cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdiff.dynamics.scoring.linalg import solve_positive
from jaxdiff.models.base import Array, State

_NEWTON_STEPS = 4


@cache
def kvaerno4() -> Any:
    import diffrax

    tableau: Any = diffrax.Kvaerno4.tableau
    stages = len(tableau.b_sol)
    diagonal = float(tableau.a_diagonal[-1])
    lower = np.array([np.pad(row, (0, stages - len(row))) for row in tableau.a_lower])

    class Quadratic(diffrax.AbstractLocalInterpolation):
        """It does without the slope at the start of a step, which a stiff transient makes enormous."""

        t0: Any  # type: ignore[misc]
        t1: Any  # type: ignore[misc]
        y0: State
        y1: State
        k1: State

        def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
            back = (self.t1 - t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
            return jax.tree.map(
                lambda y0, y1, k1: y1 - back * k1 + back**2 * (y0 - y1 + k1), self.y0, self.y1, self.k1
            )

    class LeanKvaerno4(diffrax.Kvaerno4):
        interpolation_cls: ClassVar[Any] = Quadratic

        def step(
            self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
        ) -> Any:
            (start, unravel) = ravel_pytree(y0)
            length = t1 - t0

            def change(t: Array, flat: Array) -> Array:
                return length * ravel_pytree(terms.vf(t, unravel(flat), args))[0]

            identity = jnp.eye(len(start))
            inverse = solve_positive(identity - diagonal * jax.jacfwd(change, 1)(t0, start), identity)

            def solve_stage(so_far: tuple[Array, Array], stage: Any) -> tuple[Any, None]:
                (changes, guess) = so_far
                (index, weights, fraction) = stage
                known = start + (weights[:, None] * changes).sum(axis=0)

                def improve(_: int, at: Array) -> Array:
                    miss = at - known - diagonal * change(t0 + fraction * length, at)
                    return at - (inverse * miss[None]).sum(axis=1)

                solved = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, guess)
                return (changes.at[index].set((solved - known) / diagonal), solved), None

            first = jnp.zeros((stages, len(start))).at[0].set(change(t0, start))
            (changes, end), _ = jax.lax.scan(
                solve_stage, (first, start), (np.arange(1, stages), lower, tableau.c)
            )
            # The solver damps stiff errors, so the estimate of them is damped alike (Shampine 1984).
            error = (inverse * (tableau.b_error[:, None] * changes).sum(axis=0)[None]).sum(axis=1)
            dense = {"y0": y0, "y1": unravel(end), "k1": unravel(changes[-1])}
            return unravel(end), unravel(error), dense, solver_state, diffrax.RESULTS.successful

    return LeanKvaerno4()
