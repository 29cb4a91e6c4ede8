"""Period labels without a calendar, such as "1-01" for the first month of the first year, "Q7" or "Jan"."""

import re

import numpy as np

from jaxdiff.data.dates.wording import MONTH_NUMBERS

_WITHIN_A_YEAR = re.compile(r"(?:y|yr|year)? ?(\d\d?)(?:[-/ ,]+|(?=[mq]))(m|month|q|quarter)? ?(\d\d?)")
_NUMBERED = re.compile(
    r"(y|year|q|quarter|m|month|w|wk|week|d|day|p|t)[ _]?([-+]?\d+)"
    r"(?:[ _]?(?:pct|percent|%|retention|retained))?"
)
_UNITS = {"y": "year", "q": "quarter", "m": "month", "w": "week", "d": "day"}


def counted_periods(labels: list[str]) -> tuple[np.ndarray, str | None] | None:
    """Labels without a calendar, numbered in their order of appearance, and their unit; or else None."""
    if numbered := _all(_NUMBERED, labels):
        letters = {match[1][0] for match in numbered}
        return (
            (np.array([match[2] for match in numbered], float), _UNITS.get(letters.pop()))
            if len(letters) == 1
            else None
        )
    if paired := _all(_WITHIN_A_YEAR, labels):
        years, parts = np.array([(match[1], match[3]) for match in paired], float).T
        named = (paired[0][2] or "")[:1]
        per_year = 4 if named == "q" or (not named and parts.max() == 4 and years.max() > years.min()) else 12
        numbers = (years - (years.min() > 0)) * per_year + parts
        # Without a letter, only an unbroken run shows that the first number is the year.
        unbroken = (np.diff(np.sort(numbers)) == 1).all()
        fits = parts.min() >= 1 and parts.max() <= per_year and (bool(named) or unbroken)
        return (numbers, "quarter" if per_year == 4 else "month") if fits else None
    months = np.array([MONTH_NUMBERS.get(label.rstrip("."), np.nan) for label in labels])
    if len(months) > 2 and (np.diff(months) % 12 == 1).all():
        return months[0] + np.arange(len(months)), "month"
    return None


def _all(pattern: re.Pattern[str], labels: list[str]) -> list[re.Match[str]]:
    matches = [match for label in labels if (match := pattern.fullmatch(label))]
    return matches if len(matches) == len(labels) else []
