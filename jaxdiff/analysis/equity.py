"""`customer_equity`: the discounted profit from today's customers and those still to come."""

import numbers
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff.batch.runner import run, width_for
from jaxdiff.data.clock import DAYS
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data, refuse_if_all_faulty
from jaxdiff.dynamics.evaluate import CHECKED_POINTS, LIFE_CYCLE_STEPS, Query, evaluate
from jaxdiff.dynamics.spec import Spec
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.forecasting.cohorts.business import Business, Payments, lifetime_periods, payments_of
from jaxdiff.forecasting.cohorts.signups import Joining, Signups, joining, length_of
from jaxdiff.models.base import Array
from jaxdiff.models.retention import Retention
from jaxdiff.notes import Note
from jaxdiff.numerics import ROUNDING_ERROR, TINY
from jaxdiff.results.drifting import settling_outputs
from jaxdiff.results.fit import Fit
from jaxdiff.results.inference import Inference
from jaxdiff.results.intervals import Spread, checked_levels, quantiles, tails
from jaxdiff.results.predictor import predictor_of

_MOST_SIGNUP_STEPS = 120  # beyond these, the number of sign-ups stays as it is
_ESTIMATE, _BETTER_RETAINED, _COHORT_DRAWS = 0, 1, slice(2, None)  # the rows of `Payments`

type Amount = float | Mapping[Hashable, float] | pd.Series
Parts = dict[str, Any]

# Times are in units of 1 / discount. After ten, money is worth 0.005%, and the market is taken to be at rest.
_FINE_GRID = 10 * np.linspace(0, 1, 513) ** 2
_COARSE_GRID = 10 * np.linspace(0, 1, 64) ** 2  # for drifting paths, each step of which is a solve
_TOLERANCE = 1e-4
_DRAWS = 500
_ONE_PERCENT = 0.01
_LONGER_THAN_MOST_BILLING = ("quarter", "year")
_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*)\s*%\s*")
# Attrition counts as unknown if its 95% interval is wider than the estimate of attrition plus discount,
# which is what a customer's value is divided by, or if its ends differ more than tenfold. An interval
# that is narrower than a tenth of the discount hardly moves the value, whatever the ratio of its ends.
_WIDEST_RATIO = 10
_UNKNOWN_ATTRITION = (
    "These data do not tell how fast customers leave, so there is no estimate. Set the churn rate, give it "
    "a prior, or observe gross additions too."
)
_NOBODY_LEAVES = "This model assumes that no customer ever leaves, which overstates the value."

_PERCENT_A_PERIOD = re.compile(rf"\s*(\d+\.?\d*)\s*%\s*(?:/|per |a )\s*({'|'.join(DAYS)})\s*")


# What cohorts are worth, read off the futures that their forecast is made of.


class Margins(NamedTuple):
    """For each segment: the profit from a customer in a period is `each` plus a `share` of their amount."""

    each: np.ndarray
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class CohortValues:
    business: Business
    margins: Margins
    discount: float
    level: float

    def by_tenure(self) -> pd.DataFrame:
        """One of today's customers of each tenure, with this period's margin."""
        tables = {}
        for place, payments in self._payments.items():
            first = np.flatnonzero(self.business.cohorts.triangle.joined[place])[0]
            customers = payments.customers[_ESTIMATE]
            values = (
                self._margins(place)[0] * (1 + payments.each) + self.margins.share[place] * payments.each_rise
            )
            # Where a cohort has nobody left, its tiers count the same.
            values = (values * (customers + TINY)).sum(axis=1) / (customers + TINY).sum(axis=0)
            columns = {"customers": customers.sum(axis=0), **self._with_interval(values)}
            tables[self.business.cohorts.names[place]] = pd.DataFrame(columns)[first:][::-1].reset_index(
                drop=True
            )
        return pd.concat(tables, names=["series", "tenure"])

    def in_all(self, costs: np.ndarray, signups: Signups) -> pd.DataFrame:
        cohorts = self.business.cohorts
        steps = length_of(cohorts, signups) or _MOST_SIGNUP_STEPS
        joiners = joining(cohorts, signups, steps, self.business.seasons, last_holds=True)
        rows = {place: self._whole(place, costs[place], joiners, steps) for place in self._payments}
        table = pd.DataFrame.from_dict(rows, "index").reindex(range(len(cohorts)))
        return table.assign(message=table.message.fillna(pd.Series(self.business.faults)))

    @cached_property
    def _payments(self) -> dict[int, Payments]:
        return {place: payments_of(each, self.discount) for place, each in self.business.segments.items()}

    def _margins(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Of today's customers, as tiers x cohorts; and of new ones, by tier."""
        segment = self.business.segments[place]
        each, share = self.margins.each[place], self.margins.share[place]
        return each + share * segment.amounts, each + share * segment.newcomers(None, 1).amounts[0]

    def _whole(self, place: int, cost: float, joiners: Joining, steps: int) -> dict[str, float | str]:
        payments = self._payments[place]
        margins, new_margins = self._margins(place)
        factor = np.exp(-self.discount)
        weights = factor ** np.arange(1, steps + 1)
        weights[-1] /= 1 - factor
        drawn = joiners.paths(place, steps, len(payments.each[_COHORT_DRAWS]), 0) @ weights
        acquired = np.append([np.median(drawn)] * _COHORT_DRAWS.start, drawn)

        present = (margins * (payments.customers * payments.each + payments.luck)).sum(axis=(1, 2))
        share = self.margins.share[place]
        present += share * (payments.customers * payments.each_rise).sum(axis=(1, 2))
        of_new = payments.of_new @ new_margins + share * payments.rise_of_new.sum(axis=1)
        earned = present + acquired * of_new
        equity = self._with_interval(earned - cost * acquired)
        new_customer = self._with_interval(of_new)
        customers = payments.customers[_ESTIMATE] + TINY
        followed = slice(lifetime_periods(self.business.segments[place]))
        return equity | {
            "present": present[_ESTIMATE],
            "future": equity["estimate"] - present[_ESTIMATE],
            "retention_1pct": earned[_BETTER_RETAINED] - earned[_ESTIMATE],
            "margin_1pct": _ONE_PERCENT * earned[_ESTIMATE],
            "acquisition_cost_1pct": -_ONE_PERCENT * cost * acquired[_ESTIMATE],
            "attrition": -np.log1p(-np.average(payments.leaving, weights=customers)),
            "new_customer": new_customer["estimate"],
            "message": " ".join(joiners.notes[:1]),
            "new_customer_lo": new_customer["lo"],
            "new_customer_hi": new_customer["hi"],
            "lifetime": payments.new_staying[:, followed].sum(),
            "payback": _payback(
                new_margins @ payments.new_staying + share * payments.new_rising.sum(axis=0), cost
            ),
        }

    def _with_interval(self, values: np.ndarray) -> dict[str, Any]:
        lo, hi = np.quantile(values[_COHORT_DRAWS], tails([self.level]), axis=0)
        return {"estimate": values[_ESTIMATE], "lo": lo, "hi": hi}


def _payback(margins: np.ndarray, cost: float) -> float:
    """The periods until a shrinking cohort's undiscounted margins cover its cost. NaN if never."""
    earned = np.append(0, margins.cumsum())
    if cost <= 0:
        return 0.0
    return float(np.interp(cost, earned, np.arange(len(earned)))) if earned[-1] >= cost else np.nan


def customer_equity(
    fit: Fit | Cohorts,
    *,
    margin: Amount | str | None = None,
    acquisition_cost: Amount = 0,
    discount: float | str,
    level: float = 95,
    signups: Signups = None,
    by_tenure: bool = False,
) -> pd.DataFrame:
    """What each series' present and future customers are worth at its last observation.

    Args:
        fit: Any fit of a model that gives adopters and active users; or cohorts, or a fit to them.
        margin: Profit from one customer in one time unit of the data; or a mapping by series. For cohorts
            with amounts it may be a share of each customer's amount, such as "70%". The default is all of it.
        acquisition_cost: Of winning one customer; or a mapping by series.
        discount: A rate such as "10%/year", or as a number the continuous rate for one time unit of the data.
        level: Of the interval, in percent.
        signups: For cohorts, as for `forecast`. The last value holds for ever.
        by_tenure: For cohorts, give what one customer of each tenure is worth, with this period's margin.

    Returns:
        A row a series. `estimate`, `lo` and `hi` are the value, which is `present` plus `future`.
        `retention_1pct`, `margin_1pct` and `acquisition_cost_1pct` are what a rise of 1% in each adds.
        `attrition` is today's rate of leaving, and `message` says when the value cannot be trusted.
        Cohorts add `new_customer`, the lifetime value of one before its cost, with its interval; its expected
        `lifetime`; and `payback`, the time until its margins have covered its cost. Both are in periods.

    Examples:
        >>> users = jd.simulate(jd.Services(), dict(m=100, p=0.02, q=0.4, delta=0.1), range(1, 16)).active
        >>> fit = jd.fit(jd.Services(delta=0.1), jd.read(users, kind="active"))
        >>> value = jd.customer_equity(fit, margin=100, acquisition_cost=150, discount=0.1)
    """
    if not isinstance(fit, Fit | Cohorts):
        raise JaxdiffError(
            "customer_equity needs cohorts or a fitted model, such as jd.fit(jd.Services(), data)."
        )
    data = fit if isinstance(fit, Cohorts) else fit.data
    level = checked_levels(level)[0]
    costs = by_series(acquisition_cost, "acquisition_cost", data)
    if isinstance(data, Cohorts):
        business = Business(data, own_fit=None if isinstance(fit, Cohorts) or _is_usual_curve(fit) else fit)
        values = values_of(business, margin, discount, level)
        return values.by_tenure() if by_tenure else values.in_all(costs, signups).set_axis(data.index)
    assert isinstance(fit, Fit)
    if signups is not None or by_tenure:
        raise JaxdiffError("signups and by_tenure are for cohorts. Read the data with read_cohorts.")
    rate = discount_rate(discount, data)
    inference = fit._solved()
    members = inference.problem.spec.members
    margins = by_series(margin, "margin", data).reshape(-1, members)
    costs = costs.reshape(-1, members)
    slabs = inference.slabs(_DRAWS, members * len(_COARSE_GRID))
    table = pd.concat(_valued(inference, rows, margins[rows], costs[rows], rate, level) for rows in slabs)
    table = table.reindex(range(len(data))).set_axis(data.index)
    table["message"] = table.message.fillna(fit.stats.message)
    if len(unknown := table.index[table.message == _UNKNOWN_ATTRITION]):
        warn(f"{listing(unknown, 4)}: {_UNKNOWN_ATTRITION}")
    return table


def values_of(
    business: Business, margin: Amount | str | None, discount: float | str, level: float
) -> CohortValues:
    cohorts = business.cohorts
    refuse_if_all_faulty(cohorts.names, business.faults)
    rate = discount_rate(discount, cohorts)
    margins = _margins(margin, cohorts)
    _doubt_the_terms(margins, cohorts)
    return CohortValues(business, margins, rate, level)


def _doubt_the_terms(margins: Margins, cohorts: Cohorts) -> None:
    if cohorts.triangle.tiers is not None:
        if len(fractions := margins.each[(margins.each > 0) & (margins.each < 1)]):
            warn(
                f"The margin {fractions[0]:g} is taken as money, for one customer in one period. For a share "
                f"of what each pays, write it as a percentage: {100 * fractions[0]:g}%."
            )
    elif (period := cohorts.recipe.get("every")) in _LONGER_THAN_MOST_BILLING:
        warn(
            f"These cohorts were gathered by {period}, so customers are valued as if they paid once a "
            f"{period}, in advance. If they pay more often, that undervalues today's customers. Read the "
            "file by its billing period."
        )


def _is_usual_curve(fit: Fit) -> bool:
    return type(fit.model) is Retention and not fit.model.ageing and not fit.model.settings


def _margins(margin: Amount | str | None, cohorts: Cohorts) -> Margins:
    """Each segment's is a number for each customer, or a percentage of what they pay."""
    given = _for_each("100%" if margin is None else margin, cohorts)
    shares = [isinstance(each, str) and _PERCENTAGE.fullmatch(each) for each in given]
    if any(shares) and cohorts.triangle.tiers is None:
        raise JaxdiffError(
            Note(
                "These cohorts have no amounts, so margin must be a number: the profit from one customer "
                "in one period. Or read them with their amounts.",
                "amount",
            )
        )
    each = {name: 0 if share else own for name, own, share in zip(cohorts.names, given, shares)}
    return Margins(
        by_series(each, "margin", cohorts),
        np.array([float(share[1]) / 100 if share else 0 for share in shares]),
    )


def _valued(
    inference: Inference,
    rows: np.ndarray,
    margin: np.ndarray,
    cost: np.ndarray,
    discount: float,
    level: float,
) -> pd.DataFrame:
    question = _DiscountedParts(discount)
    parts = predictor_of(inference).answer(question, rows)
    freedom = inference.problem.degrees_of_freedom[rows]

    def worth(part: Parts) -> np.ndarray:
        # Transposed twice, so that a draws axis in the middle needs no special care.
        earned = np.moveaxis(part["present"] + part["future"], 0, -2)
        won = np.moveaxis(part["acquired"], 0, -2)
        return np.moveaxis(margin * earned - cost * won, -2, 0)

    equity = parts.pick(worth)
    point = parts.point
    estimate = quantiles(equity.draws, [0.5])[0] if inference.method in ("bayes", "filter") else equity.point
    lo, hi = equity.interval(level, freedom)
    present = margin * point["present"]
    values = {
        "estimate": estimate,
        "lo": lo,
        "hi": hi,
        "present": present,
        "future": estimate - present,
        "retention_1pct": _ONE_PERCENT * margin * point["by_retention"],
        "margin_1pct": _ONE_PERCENT * (estimate + cost * point["acquired"]),
        "acquisition_cost_1pct": -_ONE_PERCENT * cost * point["acquired"],
        "attrition": point["attrition"],
    }
    unknown = _attrition_is_unknown(parts, freedom, discount)
    if inference.method == "bootstrap":
        # Replicates start from the estimate, and stay with it along a direction that the data cannot see.
        asymptotic = question.on_curve(replace(inference, draws=None), rows)
        unknown |= _attrition_is_unknown(asymptotic, freedom, discount)
    # A posterior's interval already spans the rates that its prior allows.
    kept = ("lo", "hi") if inference.method in ("bayes", "filter", "prior") else ()
    values = {name: np.where(unknown & (name not in kept), np.nan, each) for name, each in values.items()}
    never_leave = np.abs(point["lost"]) <= ROUNDING_ERROR * point["acquired"]
    values["message"] = np.where(unknown, _UNKNOWN_ATTRITION, np.where(never_leave, _NOBODY_LEAVES, ""))
    members = inference.problem.spec.members
    series = (rows[:, None] * members + np.arange(members)).ravel()
    return pd.DataFrame({name: each.ravel() for name, each in values.items()}, series)


def _attrition_is_unknown(parts: Spread, freedom: np.ndarray, discount: float) -> np.ndarray:
    attrition = parts.pick(lambda part: part["attrition"])
    lo, hi = attrition.interval(level=95, degrees_of_freedom=freedom)
    matters = hi - lo > discount / _WIDEST_RATIO
    return ~(hi - lo <= attrition.point + discount) | (matters & (hi > _WIDEST_RATIO * lo))


@dataclass(frozen=True)
class _DiscountedParts:
    discount: float

    def on_curve(self, inference: Inference, rows: np.ndarray) -> Spread:
        own = inference.problem.rows
        now_and_discount = np.column_stack([own.times[rows, -1], np.full(len(rows), self.discount)])
        axes = Query(None, now_and_discount, own.times[rows], own.covariates[rows])
        spec = inference.problem.spec.on_grid(LIFE_CYCLE_STEPS)
        return inference.propagate(
            partial(evaluate, _along_curve, spec, tolerance=_TOLERANCE), rows, axes, _DRAWS
        )

    def on_paths(self, inference: Inference, rows: np.ndarray) -> Spread:
        ahead = np.tile(_COARSE_GRID / self.discount, (len(rows), 1))
        found = settling_outputs(inference, rows, ahead, _DRAWS)
        adopters = found["adopters"].reshape(-1, *found["adopters"].shape[2:])
        inputs = adopters, found["active"].reshape(adopters.shape), np.full(len(adopters), self.discount)
        flat = run(_along_path, None, inputs, width=width_for(len(adopters), True))
        draws = {name: each.reshape(len(rows), _DRAWS, -1) for name, each in flat.items()}
        return Spread({name: quantiles(each, [0.5])[0] for name, each in draws.items()}, None, draws)


def _along_curve(spec: Spec, values: Array, query: Query) -> tuple[Parts, Array]:
    now, discount = query.times
    times = _FINE_GRID / discount
    found = spec.outputs(values, now + times, query.knots, query.covariates)
    return _discounted(times, found["adopters"], found["active"], discount), found["active"][CHECKED_POINTS]


def _along_path(_: None, __: None, inputs: tuple[Array, Array, Array]) -> Parts:
    adopters, active, discount = inputs
    return _discounted(_COARSE_GRID / discount, adopters, active, discount)


def _discounted(times: Array | np.ndarray, adopters: Array, active: Array, discount: Array) -> Parts:
    """For a margin and a cost of one. Curves are series x times, and times count from now."""
    lengths = jnp.diff(times)[None]
    won = jnp.diff(adopters)
    lost = won - jnp.diff(active)
    exposure = lengths * (active[:, 1:] + active[:, :-1]) / 2
    attrition = jnp.maximum(lost, 0) / jnp.where(exposure > 0, exposure, jnp.inf)
    # The mean discount factor over each step, and what the last step's flow is worth if it goes on for ever.
    factor = -jnp.diff(jnp.exp(-discount * times))[None] / (discount * lengths)
    tail = jnp.exp(-discount * times[-1]) / (discount * lengths[0, -1])
    factor = factor.at[0, -1].add(tail)

    def earnings(log_retention: Array) -> tuple[Array, Array]:
        """Of present and future customers, if the share kept over one time unit is multiplied."""
        lifetime_value = _customer_value(lengths, attrition + discount - log_retention)
        on_joining = (lifetime_value[:, 1:] + lifetime_value[:, :-1]) / 2
        return active[:, 0] * lifetime_value[:, 0], (won * factor * on_joining).sum(axis=1)

    (present, future), jacobian = jax.jvp(earnings, (jnp.zeros(()),), (jnp.ones(()),))
    return {
        "present": present,
        "future": future,
        "acquired": (won * factor).sum(axis=1),
        "lost": (lost * factor).sum(axis=1),
        "by_retention": sum(jacobian),
        "attrition": attrition[:, 0],
    }


def _customer_value(lengths: Array, decay: Array) -> Array:
    """At each time, the discounted time that a customer will stay. `decay` is attrition plus discount."""

    def one_step_earlier(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        rate, length = step
        value = -jnp.expm1(-rate * length) / rate + jnp.exp(-rate * length) * later
        return value, value

    at_rest = 1 / decay[:, -1]
    _, values = jax.lax.scan(one_step_earlier, at_rest, (decay.T, lengths.T), reverse=True)
    return jnp.vstack([values, at_rest[None]]).T


def _is_amount(value: object) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool) and np.isfinite(value)


def _for_each(given: Any, data: Data) -> list[Any]:
    if not isinstance(given, Mapping | pd.Series):
        return [given] * len(data)
    by_name = {str(name): each for name, each in given.items()}
    return [by_name.get(str(name)) for name in data.names]


def by_series(amount: Amount | str | None, what: str, data: Data) -> np.ndarray:
    amounts = _for_each(amount, data)
    if bad := [name for name, each in zip(data.names, amounts) if not _is_amount(each)]:
        raise JaxdiffError(f"{what} needs a finite number for {listing(bad, 4)}.")
    return np.array(amounts, float)


# A discount rate, as people state it.


def discount_rate(discount: float | str, data: Data, may_be_zero: bool = False) -> float:
    """The continuous rate for one time unit of the data, which for cohorts is one of their periods."""
    rate = discount
    if isinstance(discount, str) and (stated := _PERCENT_A_PERIOD.fullmatch(discount)):
        days = data.triangle.period_days if isinstance(data, Cohorts) else data.unit and DAYS[data.unit]
        if not days:
            raise JaxdiffError(f"A discount of {discount} needs the data's time unit. Read it with unit=...")
        rate = float(np.log1p(float(stated[1]) / 100) * days / DAYS[stated[2]])
    is_number = isinstance(rate, numbers.Real) and not isinstance(rate, bool)
    if not is_number or not 0 <= float(rate) < 1 or (rate == 0 and not may_be_zero):
        least = "from 0" if may_be_zero else "above 0"
        raise JaxdiffError(
            f'discount is a rate such as "10%/year", or a number {least} and below 1 for each '
            f"{data.unit or 'time unit'} of the data (0.1 for 10% in each), not {discount!r}."
        )
    return float(rate)
