"""`goal_seek`: what must be true, from now on, to reach a target by a date."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.analysis.rollout import (
    SUBSTEPS,
    WIDTH,
    Change,
    InitialState,
    at_the_estimate,
    initial_states,
    rollout,
    spec_of,
)
from jaxdiff.batch.runner import run
from jaxdiff.data.container import last_of, without_gaps
from jaxdiff.dynamics.observations import spending_of
from jaxdiff.dynamics.spec import Spec
from jaxdiff.dynamics.state_space import DriftSpec
from jaxdiff.errors import JaxdiffError, listing, unknown, warn
from jaxdiff.models.base import Array
from jaxdiff.models.calls import market_sizes
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import checked_levels, tails
from jaxdiff.results.paths import SAME_TIME, check_target
from jaxdiff.results.scenario import RECORDED, Scenario, future_covariates, future_times

_DRAWS = 400
# Moves from today's value on its working scale, up to a thousandfold. They are tried nearest first.
_MOVES = np.geomspace(0.05, 7, 12)
_BISECTIONS = 24
_STEPS_A_PERIOD = SUBSTEPS[2]  # a far-fetched value can make the model fast


class _Trial(NamedTuple):
    start: InitialState
    change: Change | None  # of a parameter
    ahead: Any  # steps x columns of covariates


def goal_seek(
    fit: Fit,
    target: float,
    by: Any,
    change: str,
    *,
    cumulative: bool = False,
    covariates: Scenario | None = None,
    level: float = 80,
) -> pd.DataFrame:
    """The value that a parameter or a covariate needs, from now on, for the curve to reach a target in time.

    Args:
        fit: Any fit.
        target: In the data's units. For sales it is one period's, unless `cumulative`.
        by: A time or a date.
        change: The name of the parameter or covariate.
        cumulative: The target counts all adopters so far.
        covariates: The future of the others, as for `Fit.forecast`. By default each keeps its last value.
        level: Of the interval, in percent.

    Returns:
        A row a series: `estimate`, `lo` and `hi`, the value `today`, and the `chance` that any value will do.
        What cannot be reached is missing, and `message` says so.

    Examples:
        >>> fit = jd.fit(jd.Bass(), jd.datasets.load("televisions", end=1955))
        >>> needed = jd.goal_seek(fit, 50e6, 1960, "m", cumulative=True)
    """
    if not isinstance(fit, Fit):
        raise JaxdiffError("goal_seek needs a fit, such as jd.fit(jd.Bass(), data).")
    check_target(target)
    inference = fit._solved()
    if change not in (*fit.model.parameters, *(fit.model.covariates or ())):
        raise unknown(
            "parameter or covariate", change, [*fit.model.parameters, *(fit.model.covariates or ())]
        )
    if cumulative and "adopters" not in fit.data.channels:
        raise JaxdiffError("cumulative=True needs data on sales or adopters; these data count active users.")
    output = (
        "adopters" if cumulative else {"new": "sales", "cumulative": "adopters"}.get(fit.data.kind, "active")
    )
    seeker = _Seeker(
        inference, change, output, target, fit.data.clock.locate(by, "by", end=True), covariates or {}
    )
    drawn = initial_states(inference, seeker.horizon, _DRAWS, inference.seed)
    point = at_the_estimate(inference, seeker.horizon) if fit.method in ("wald", "bootstrap") else None
    tables = [
        seeker.table(member, drawn, point, checked_levels(level)[0])
        for member in range(inference.problem.spec.members)
    ]
    table = pd.concat(tables).reindex(range(len(fit.data))).set_axis(fit.data.index)
    table["message"] = table.message.fillna(fit.stats.message)
    for message, names in table[table.estimate.isna()].groupby("message").groups.items():
        warn(f"{listing(names, 4)}: {message}")
    return table


@dataclass(frozen=True, eq=False)
class _Seeker:
    inference: Inference
    change: str
    output: str
    target: float
    deadline: float
    scenario: Scenario

    @property
    def horizon(self) -> int:
        seen = self.inference.problem.seen
        steps = ((self.deadline + SAME_TIME - seen.origin - seen.times[:, -1]) / seen.forecast_step)[
            self.inference.solved
        ]
        if steps.min() < 1:
            raise JaxdiffError(
                "The date to reach the target by must be at least one period after the last observation."
            )
        return limits.horizon(int(steps.max()), len(steps))

    @property
    def _adopters_so_far(self) -> np.ndarray:
        """Rows x members: the observed total that a forecast goes on from. NaN where it follows the curve."""
        problem = self.inference.problem
        rows = self.inference.solved
        data = problem.data
        if data.kind == "new":
            totals = np.nansum(without_gaps(data).values[:, 0], axis=1)
        else:
            goes_on = problem.seen.differenced.repeat(problem.spec.members)
            totals = np.where(goes_on, last_of(data.values[:, 0], data.lengths), np.nan)
        return totals.reshape(-1, problem.spec.members)[rows]

    def table(
        self, member: int, drawn: InitialState, point: InitialState | None, level: float
    ) -> pd.DataFrame:
        rows = self.inference.solved
        needed, now, is_met = (each.reshape(len(rows), -1) for each in self._needed(member, drawn))
        # A draw that no value satisfies lies beyond all that one does, on the side on which those lie.
        helpful = np.sign(np.nan_to_num(needed - now)) * np.where(is_met, -1, 1)
        best = np.where(helpful.sum(axis=1, keepdims=True) < 0, -np.inf, np.inf)
        ordered = np.where(np.isnan(needed), np.where(is_met, -best, best), needed)
        found = np.quantile(ordered, [0.5, *tails([level])], axis=1, method="nearest")
        if point is not None:
            found[0] = self._needed(member, point)[0]
        estimate, lo, hi = np.where(np.isfinite(found), found, np.nan)
        chance = (is_met | ~np.isnan(needed)).mean(axis=1)
        messages = (
            f"The target is reached whatever {self.change} is.",
            f"The target cannot be reached by changing {self.change} alone.",
        )
        message = np.where(np.isnan(estimate), np.where(is_met.mean(axis=1) > 0.5, *messages), "")
        columns = {
            "estimate": estimate,
            "lo": lo,
            "hi": hi,
            "today": np.median(now, axis=1),
            "chance": chance,
        }
        return pd.DataFrame(
            columns | {"message": message}, rows * self.inference.problem.spec.members + member
        )

    def _needed(self, member: int, start: InitialState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each draw: the nearest value that just reaches the target, today's, and if today's does."""
        now, moved, crosses = self._experiment(member, start)
        near = np.zeros(len(now))
        far = np.full(len(now), np.nan)
        is_met = crosses(moved(near), False)
        for previous, move in zip([0, *_MOVES], _MOVES):
            for sign in (1, -1):
                if np.isnan(far).any():
                    crossed = np.isnan(far) & crosses(moved(np.full(len(now), sign * move)), is_met)
                    near[crossed] = sign * previous
                    far[crossed] = sign * move
        for _ in range(_BISECTIONS):
            middle = (near + np.nan_to_num(far)) / 2
            crossed = crosses(moved(middle), is_met)
            near, far = np.where(crossed, near, middle), np.where(crossed & ~np.isnan(far), middle, far)
        return moved(far), now, is_met

    def _experiment(self, member: int, start: InitialState) -> tuple[np.ndarray, Callable, Callable]:
        """Today's values, the values that moves lead to, and whether values change the verdict."""
        problem = self.inference.problem
        model = problem.model
        names = model.covariates or ()
        rows = self.inference.solved
        each = len(start.values) // len(rows)
        future = future_times(problem, rows, self.horizon)
        ahead = future_covariates(problem, rows, future, dict.fromkeys(names, RECORDED) | dict(self.scenario))
        trial = _Trial(start, None, ahead.repeat(each, axis=0))
        in_time = (future + problem.seen.origin[rows, None] <= self.deadline + SAME_TIME).repeat(each, axis=0)
        if self.change in names:
            column = member * len(names) + names.index(self.change)
            place = trial.ahead[..., column].T
            now = start.covariates[:, -1, column]
            usual = np.abs(start.covariates[..., column]).max(axis=1)
            least = (
                0
                if self.change in spending_of(model) or (start.covariates[..., column] >= 0).all()
                else -np.inf
            )
            moved = _mover(
                now, np.where(usual > 0, usual, 1), self.change in model.positive_covariates, (least, np.inf)
            )
        else:
            slot = problem.spec.positions(self.change)[member]
            now = start.values[:, slot]
            place = now.copy()
            is_changed = np.zeros_like(start.values)
            is_changed[:, slot] = 1
            trial = trial._replace(change=Change(is_changed, place))
            parameter = model.parameters[self.change]
            usual = np.where(
                now != 0, np.abs(now), problem.seen.span[rows].repeat(each) ** parameter.time_power
            )
            moved = _mover(now, usual, parameter.link == "log" and bool(now.all()), parameter.bounds)
        so_far = self._adopters_so_far.repeat(each, axis=0)
        static = (spec_of(self.inference), self.output, self.change in market_sizes(model))

        def crosses(values: np.ndarray, was_met: np.ndarray | bool) -> np.ndarray:
            place[:] = values
            outcome = run(_outcome, static, (trial, so_far), width=WIDTH)[..., member]
            # A far-fetched value can overwhelm the solver, which is no news about the target.
            is_solved = (np.isfinite(outcome) & (outcome > -abs(self.target))).all(axis=1)
            return is_solved & (((outcome >= self.target) & in_time).any(axis=1) != was_met)

        return now, moved, crosses


def _mover(now: np.ndarray, usual: np.ndarray, by_ratio: bool, bounds: tuple[float, float]) -> Callable:
    return lambda move: np.clip(now * np.exp(move) if by_ratio else now + usual * np.sinh(move), *bounds)


def _outcome(static: tuple[Spec | DriftSpec, str, bool], _: tuple, row: tuple[_Trial, Array]) -> Array:
    spec, output, is_a_size = static
    trial, so_far = row
    outcome = rollout(spec, _STEPS_A_PERIOD, trial.start, jnp.asarray(trial.ahead), trial.change, is_a_size)
    if output != "adopters":
        return getattr(outcome, output)
    from_observed = so_far[None] + jnp.cumsum(outcome.sales, axis=0)
    return jnp.where(jnp.isnan(so_far[None]), outcome.adopters, from_observed)
