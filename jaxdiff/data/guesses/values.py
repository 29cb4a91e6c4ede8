"""Which columns hold the values."""

from collections.abc import Hashable

import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.guesses.scores import CLEAR, DECISIVE, Scores, score_columns
from jaxdiff.data.journal import Journal
from jaxdiff.errors import Choice, Refusal, listing

_COUNTING: Choice = {"count": True, "every": "month"}
_MAY_BE_MEASURED = ("a yes or no", "part of a date")
_MILD_OBJECTIONS = ("constant", "row numbers", "formulas with no stored value")


def guess_values(
    frame: pd.DataFrame, held: dict[Hashable, str], by: list[Hashable], journal: Journal
) -> list[Hashable]:
    """The one column of measurements, or several where their headers name series and not measures."""
    scores = score_columns(frame, {name: content for name, content in held.items() if content == "number"})
    candidates = _measurements(frame, scores, by, journal)
    # A product that is not yet launched has a column, but nothing in it.
    candidates = candidates or [name for name, content in held.items() if content == "empty"][:1]
    if not candidates:
        raise Refusal(
            f"Found no column of numbers to fit among {listing(map(repr, frame.columns))}. Name it with "
            f"--value, or if each row is one event, count them.",
            [_COUNTING],
        )
    if len(candidates) == 1:
        return candidates

    ranked = sorted(candidates, key=lambda name: (scores[name].is_driver, -scores[name].outcome))
    best = scores[ranked[0]]
    is_target = best.outcome == DECISIVE and scores[ranked[1]].outcome < CLEAR and "z" not in scores
    drivers = [name for name in ranked[1:] if is_target or scores[name].is_driver]
    if best.outcome >= CLEAR and not best.is_driver and drivers:
        journal.note(f"Did not read {listing(map(repr, drivers), 8)}, which may be drivers (--covariates).")
        candidates = [name for name in candidates if name not in drivers]
    if len(candidates) > 1 and (by or not _are_alike(candidates, best)):
        choices: list[Choice] = [{"value": name} for name in ranked]
        if drivers:
            choices.insert(1 if best.outcome >= CLEAR else 2, {"value": ranked[0], "covariates": drivers})
        raise Refusal(
            f"Several columns could hold the values: {listing(map(repr, ranked))}. List several to read "
            f"each as a series.",
            choices,
        )
    return candidates


def _measurements(
    frame: pd.DataFrame, scores: dict[Hashable, Scores], by: list[Hashable], journal: Journal
) -> list[Hashable]:
    reasons = {
        name: own.objection or ("constant" if len(scores) > 1 and _is_constant(frame, name, by) else "")
        for name, own in scores.items()
    }
    kept = [name for name, reason in reasons.items() if not reason]
    kept = kept or [name for name, reason in reasons.items() if reason in _MILD_OBJECTIONS]
    others = [name for name, reason in reasons.items() if reason and name not in kept]
    if not others:
        return kept
    left_out = listing(f"{name!r} ({reasons[name]})" for name in others)
    if not kept:
        raise Refusal(
            f"Found nothing to forecast in {left_out}. If each row is one event, such as a sign-up, "
            f"count them. Otherwise name the column.",
            [_COUNTING, *({"value": name} for name in others if reasons[name] in _MAY_BE_MEASURED)],
        )
    journal.note(f"Did not read {left_out}.")
    return kept


def _is_constant(frame: pd.DataFrame, name: Hashable, by: list[Hashable]) -> bool:
    most = frame.groupby(by, dropna=False)[name].nunique().max() if by else frame[name].nunique()
    if most != 1:
        return False
    numbers = pd.to_numeric(frame[name], errors="coerce").dropna()
    return len(numbers) > 2 and bool(numbers.any())


def _are_alike(headers: list[Hashable], best: Scores) -> bool:
    """Whether they name one measure, or none, as "Kenya" and "Ghana" do."""
    if best.outcome >= CLEAR and any(map(vocabulary.names_rate, headers)):
        return False
    measures = {frozenset(vocabulary.words(name) & vocabulary.MEASURE - {"share"}) for name in headers}
    is_unnamed = any(str(name).isdigit() for name in headers)
    return not is_unnamed and len(measures) == 1 and measures != {frozenset(["value"])}
