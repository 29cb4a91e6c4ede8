"""Results in plain words."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff.analysis.sensitivity import sensitivity
from jaxdiff.data.clock import DAYS, Clock
from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, held_warnings, listing
from jaxdiff.forecasting.automatic.outlook import cannot_be_told, noun_of
from jaxdiff.forecasting.backtest import backtest
from jaxdiff.forecasting.baselines import Baseline, DampedTrend
from jaxdiff.models.base import Model
from jaxdiff.notes import Note, joined
from jaxdiff.results.fit import Fit
from jaxdiff.results.scenario import Scenario
from jaxdiff.wording import chance, number

_ERROR_DECIMALS = 6  # beyond which an error is only rounding
_ROWS_FALL_SHORT = 0.9  # of their total, which a reader would notice
_LEAST_COVERAGE = 0.75  # of what an interval promises, below which it is too narrow

NO_TRACK = pd.DataFrame({"ours": [], "naive": []})
_LONGEST_BACKTEST = 24  # steps ahead
_ORIGINS = 16  # about so many in a series


def sum_ahead(noun: str, span: str, total: pd.Series, level: float, of_rows: float, is_curve: bool) -> str:
    """`total` is a row of `Findings.sums`, and `of_rows` the sum of each period's forecast."""
    subject = f"the total of {noun}" if noun else "the total"
    interval = f"{level:g}% interval {number(total.lo, 3)} to {number(total.hi, 3)}"
    text = f"Over the next {span}, {subject} is forecast to be {number(total.estimate, 3)} ({interval})."
    falls_short = of_rows < _ROWS_FALL_SHORT * total.estimate
    if is_curve and (falls_short or total.estimate < _ROWS_FALL_SHORT * of_rows):
        text += (
            f" The single periods' forecasts add up to {number(of_rows, 3)}. They are the fitted curve, "
            "while the total also allows for noise, and for how far the latest values lie from that curve."
        )
    elif falls_short:
        text += (
            " The single periods' forecasts add up to less, because each is a median and so leaves out "
            "rare peaks."
        )
    return text


def periods(count: int, data: Data, row: int) -> str:
    """So many of a series' steps, as in "12 months"."""
    name = data.clock.period(data.forecast_steps[row])
    return f"{count:,} {name}{'s' * (count > 1)}"


def forecast_at_end(end: pd.Series, clock: Clock, by_age: bool) -> str:
    when = f"age {clock.text(end.time)}" if by_age else clock.phrase(end.time)
    text = f"The forecast for {when} is {number(end.forecast)}"
    levels = [name[3:] for name in end.index if name.startswith("lo_")]
    if not levels or np.isnan(end[f"lo_{levels[0]}"]):
        return f"{text}."
    lo, hi = (number(end[f"{side}_{levels[0]}"]) for side in ("lo", "hi"))
    return f"{text}, and the chance is {levels[0]}% that it lies between {lo} and {hi}."


def past(subject: str, last: pd.Series, alike: pd.Series, clock: Clock, by_age: bool) -> str:
    """The last observation, and the last one in the season of the forecast's end."""
    if pd.isna(last.value):
        return ""
    then = f"at age {clock.text(last.time)}" if by_age else f"in {clock.phrase(last.time)}"
    text = f"{subject[:1].upper()}{subject[1:]} stood at {number(last.value)} {then}"
    if not alike.cycle_days or clock.text(alike.time) == clock.text(last.time):
        return f"{text}."
    season = f"the same {_season(alike.cycle_days)} as that forecast"
    return f"{text}, and at {number(alike.value)} in {clock.phrase(alike.time)}, {season}."


def panel_change(changes: pd.DataFrame, when: str) -> str:
    """`changes` is as in `Findings`."""
    rises = changes.rises.sum()
    text = f"Of {len(changes):,} series, {rises:,} {'is' if rises == 1 else 'are'} forecast to rise."
    if changes.change.notna().any():
        median = round(100 * changes.change.median())
        text += f" By the end of the forecast ({when} for most) the median change is {median:+d}%."
    if changes.cycle_days.any():
        text += f" Those with seasons are compared with the same {_season(changes.cycle_days.max())}"
        text += ", and sales over a whole cycle of seasons."
    return text


def _season(cycle_days: float) -> str:
    return "day of the week" if cycle_days < DAYS["month"] else "time of year"


def arrival(goal: str, row: pd.Series, now: Any, end: Any, clock: Clock) -> str:
    """`row` is one of `Forecast.when`, at 80%."""
    if pd.notna(row.hi) and pd.notna(now) and row.hi <= now:
        return f"It has already reached {goal}, in {clock.phrase(row.hi)}."
    text = f"The chance of reaching {goal} by {clock.phrase(end)} is {chance(row.chance)}."
    if pd.isna(row.estimate):
        return text if pd.isna(row.lo) else f"{text} It is unlikely before {clock.phrase(row.lo)}."
    latest = "beyond the forecast" if pd.isna(row.hi) else clock.text(row.hi)
    span = f"80% interval {clock.text(row.lo)} to {latest}"
    return f"{text} It should happen around {clock.phrase(row.estimate)} ({span})."


def _model_verdict(row: pd.Series, status: str, data: Data) -> str:
    """The ceiling and the peak according to one fitted model."""
    clock = data.clock

    def within(lo: str, hi: str) -> str:
        return f" (95% interval {lo} to {hi})" if lo and hi else ""

    parts = []
    if pd.notna(row.peak):
        span = within(clock.text(row.peak_lo), clock.text(row.peak_hi))
        subject = "sales" if data.kind == "new" else row.peak_of
        parts.append(f"The model puts the peak of {subject} at {clock.text(row.peak)}{span}.")
    what = "lifetime total" if data.kind == "new" else "ceiling"
    span = within(number(row.ceiling_lo, 3), number(row.ceiling_hi, 3))
    if pd.notna(row.ceiling) and cannot_be_told(row.ceiling_lo, row.ceiling_hi):
        parts.append(f"Its {what} is not yet known{span}.")
    elif pd.notna(row.ceiling):
        parts.append(f"Its {what} is {number(row.ceiling, 3)}{span}.")
    if status != "ok":
        parts.append("The data do not pin this model down, so treat these figures as guesses.")
    return " ".join(parts)


def effects(table: pd.DataFrame, data: Data) -> list[str]:
    """`table` has one series' rows of `Forecast.effects` or of `Fit.effects`."""
    lines = []
    for name, row in table.dropna(subset="added").iterrows():
        parts = [_added(str(name), row, data)]
        # For spending, the return on each unit says the same in terms that can be used.
        if "when" in row and pd.isna(row.per_unit) and not row.lo < 0 < row.hi:
            parts.append(_percentage(str(name), row, data))
        lines.append(" ".join(parts))
    return lines


def _added(name: str, row: pd.Series, data: Data) -> str:
    noun = noun_of(data) or "the values"
    if data.kind in ("active", "both"):
        noun += ", summed over all periods"
    against = f"holding it at {number(row.against, 3)}" if row.against else "having none"
    span = f"95% interval {number(row.added_lo, 3)} to {number(row.added_hi, 3)}"
    if row.added_lo <= 0 <= row.added_hi:
        text = f"The data show no clear effect of {name} on {noun}: compared with {against}, it added "
        text += f"{number(row.added, 3)} so far ({span})."
    elif row.added > 0:
        text = f"Compared with {against}, {name} has added {number(row.added, 3)} to {noun} ({span})."
    else:
        span = f"95% interval {number(-row.added_hi, 3)} to {number(-row.added_lo, 3)}"
        text = f"Compared with {against}, {name} has taken {number(-row.added, 3)} from {noun} ({span})."
    if pd.isna(row.per_unit):
        return text
    span = f"{number(row.per_unit_lo, 3)} to {number(row.per_unit_hi, 3)}"
    return f"{text} That is a return of {number(row.per_unit, 3)} on each unit of {name} ({span})."


def _percentage(name: str, row: pd.Series, data: Data) -> str:
    subjects = {"new": f"a period's {noun_of(data) or 'value'}", "cumulative": "a period's gain"}
    least, most = sorted((abs(row.lo), abs(row.hi)))
    verb = "raises" if row.estimate > 0 else "lowers"
    return (
        f"When {row.when}, {name} {verb} {subjects.get(data.kind, 'the level')} by {abs(row.estimate):.3g}% "
        f"(95% interval {least:.3g}% to {most:.3g}%)."
    )


def track(errors: pd.DataFrame) -> str:
    """`errors` has a row a series, with the median percentage errors `ours` and `naive`."""
    tested = errors.dropna(subset=["ours", "naive"]).round(_ERROR_DECIMALS)
    if tested.empty:
        return "There is too little history to test this forecast on the past."
    ours = number(tested["ours"].median(), 2)
    naive = number(tested["naive"].median(), 2)
    text = f"Tested on the past, this method's typical error was {ours}%, against {naive}% for a naive trend."
    if len(tested) > 1:
        text += f" It did better on {(tested.ours < tested.naive).sum():,} of {len(tested):,} series."
    if ours != naive and tested.ours.median() > tested.naive.median():
        text += " So it lost to the naive trend here: treat the forecast with caution."
    if "covered" in tested:
        text += f" {too_narrow('Its', tested.covered.mean(), 80)}"
    return text.strip()


def too_narrow(whose: str, coverage: float, level: float) -> str:
    """For a model with constant parameters. Nothing if its intervals held about as often as they should."""
    if not coverage < _LEAST_COVERAGE * level:
        return ""
    return Note(
        f"{whose} {level:g}% intervals held only {coverage:.0f}% of what then happened, so they "
        "are too narrow. Constant parameters cannot follow a market that changes: use the "
        "automatic forecast, or let them drift.",
        {"drift": True},
    )


def cautions(status: pd.DataFrame, most: int) -> list[str]:
    """Each distinct message once, with the series that it is about."""
    messages = status.message[status.message != ""]
    # Grouping by the column itself would turn each note into plain text.
    groups: dict[str, list[Any]] = {}
    for name, text in messages.items():
        groups.setdefault(text, []).append(name)
    lines = [
        text if len(status) == 1 else joined(f"{listing(names, 4)}:", text) for text, names in groups.items()
    ]
    return lines[:most] + [f"There are {len(lines) - most:,} more such messages."] * (len(lines) > most)


def purpose(method: object) -> str:
    """The first sentence of a model's or a baseline's docstring."""
    first_line = (inspect.getdoc(method) or "").splitlines()[0]
    return first_line.split(". ")[0].rstrip(".").replace("`", "")


def with_meanings(summary: pd.DataFrame, model: Model) -> pd.DataFrame:
    meanings = {name: each.meaning for name, each in model.parameters.items()} | {"launch": "time of launch"}
    return summary.assign(meaning=summary.parameter.map(meanings))


# What is said about a forecast that a model made.


def outlook_of(fit: Fit) -> pd.DataFrame:
    """Each series' ceiling and peak, with a verdict."""
    found = fit.milestones()
    ceiling = found.xs("ceiling", level=1)
    growth = found.xs("peak_time", level=1)
    active_peak = found.xs("active_peak_time", level=1)
    falls = active_peak.estimate.notna() & (fit.data.kind in ("active", "both"))
    peak = active_peak.where(falls, growth, axis=0)
    table = pd.DataFrame(
        {
            **{
                f"ceiling{end}": ceiling[name]
                for end, name in (("", "estimate"), ("_lo", "lo"), ("_hi", "hi"))
            },
            "peak_of": np.where(falls, "active users", "growth"),
            **{f"peak{end}": peak[f"date{end}"] for end in ("", "_lo", "_hi")},
        }
    )
    # The interval of a loosely known market can reach below what has already been seen.
    values = fit.data.values[:, -1]
    so_far = np.nansum(values, axis=1) if fit.data.kind == "new" else np.nanmax(values, axis=1, initial=0)
    table["ceiling_lo"] = np.maximum(table.ceiling_lo, np.minimum(so_far, table.ceiling))
    rows = zip(table.iterrows(), fit.status)
    return table.assign(verdict=[_model_verdict(row, status, fit.data) for (_, row), status in rows])


def track_of(source: Fit | Baseline, data: Data, horizon: int) -> pd.DataFrame:
    """Each series' median percentage error on its past: `ours` and the `naive` trend's.

    A model with constant parameters also has the percentage of values that its 80% intervals `covered`.
    """
    settings: dict[str, Any] = {}
    if isinstance(source, Fit):
        posed = source._inference.problem.settings
        settings = {name: posed[name] for name in ("on", "noise", "default_priors")}
        if source.drifting:
            settings = {"drift": source.drifting}
        if source.model.covariates:  # the forecast takes their future as given, so its test must too
            settings["covariates"] = "actual"
    entries = {"ours": source.model if isinstance(source, Fit) else source, "naive": DampedTrend()}
    step = max(int(np.median(data.lengths)) // _ORIGINS, 1)
    with suppress(JaxdiffError), held_warnings():
        is_constant = isinstance(source, Fit) and not source.drifting
        horizon = min(horizon, _LONGEST_BACKTEST)
        tested = backtest(entries, data, horizon=horizon, step=step, level=(80,) * is_constant, **settings)
        scores = tested.scores("series").set_index(["model", "series"])
        errors = scores.mdape.unstack(0).reindex(columns=list(entries))
        return errors.assign(covered=scores.cover_80["ours"]) if is_constant else errors
    return NO_TRACK


def influences(fit: Fit, at: Any, scenario: Scenario | None) -> pd.DataFrame | None:
    """How each parameter bears on the forecast, where that can be told."""
    with suppress(JaxdiffError), held_warnings():
        table = sensitivity(fit, at, covariates=scenario).reset_index()
        return table[["series", "parameter"]].assign(
            **{
                "effect of 1% more, %": table.elasticity.round(2),
                "share of the uncertainty, %": (100 * table.share).round(),
            }
        )
    return None


def population_of(fit: Fit | None) -> pd.DataFrame | None:
    return None if fit is None or fit._inference.population is None else fit.population


def contributions(fit: Fit) -> pd.DataFrame | None:
    return fit.contributions() if fit.model.covariates and not fit.drifting else None


def effects_of(fit: Fit) -> pd.DataFrame | None:
    return fit.effects() if fit.model.covariates and not fit.drifting and fit.method != "prior" else None


def goal_sentence(needed: pd.Series, change: str) -> str:
    """`needed` is one row of `goal_seek`."""
    if pd.isna(needed.estimate):
        return needed.message
    lo = number(needed.lo, 3)
    hi = number(needed.hi, 3)
    if lo and hi:
        span = f"80% interval {lo} to {hi}"
    elif lo or hi:
        span = f"the 80% interval runs from {lo or hi} {'up' if lo else 'down'}wards without end"
    else:
        span = "the 80% interval is unbounded"
    return (
        f"For an even chance of reaching it, {change} must be {number(needed.estimate, 3)} from now on "
        f"({span}). Today it is {number(needed.today, 3)}."
    )
