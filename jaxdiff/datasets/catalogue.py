"""Each bundled set's keywords for `read`, and its credit."""

from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

SIMULATED = "simulated_"  # begins the name of each set that is not real
SETS: dict[str, tuple[dict[str, Any], str]] = {
    "facebook": (
        {"kind": "active", "launch": "2004-02"},
        "Facebook's active users in millions: its announcements, as listed by the Associated Press (May "
        "2013).",
    ),
    "facebook_thesis": (
        {"kind": "active", "launch": 0},
        "Facebook's active users in millions, as Brogliato (2018) plots them: the last three points are a "
        "month early, and the last is 1100, not 1110.",
    ),
    "televisions": (
        {"kind": "new"},
        "US sales of black-and-white television sets, read by Vendrig off a figure in Bass (1969).",
    ),
    "seven_innovations": (
        {"kind": "new", "by": "product"},
        "The classic durables, hospital and school series of the diffusion literature; not checked against a "
        "printed table.",
    ),
    "warcraft": (
        {"kind": "active"},
        "World of Warcraft subscribers in millions: Activision Blizzard's announcements, second-hand. Three "
        "quarters of 2009 are missing.",
    ),
    "ice_bucket": (
        {"kind": "cumulative"},
        "Ice Bucket Challenge donations in million USD: ALS Association figures in news reports. Two "
        "dates are inferred, and the last value was given as 'over 100'.",
    ),
    "retention": (
        {"cohorts": True},
        "The percentage of two segments of a subscription business that remain after each year: Fader and "
        "Hardie (2007), table 1, as the R package foretell gives it.",
    ),
    "dish": (
        {"kind": "active", "value": "subscribers_m"},
        "DISH Network's subscribers in millions, from its filings, second-hand. Other columns hold gross "
        "additions, churn, revenue and acquisition cost, which the early quarters lack.",
    ),
    "simulated_users": (
        {"kind": "active"},
        "Simulated: Bass curves with noise, under three countries' names.",
    ),
    "simulated_sales": (
        {"kind": "new", "value": "sales", "covariates": ["price", "advertising"]},
        "Simulated: a product's yearly sales, which a low price and advertising speed up.",
    ),
    "simulated_subscriptions": (
        {"cohorts": True, "amount": "amount"},
        "Simulated: 2,000 subscriptions on two plans, with when each began and ended and what it pays a "
        "month.",
    ),
}


def file_of(name: str) -> Traversable:
    return resources.files("jaxdiff.datasets") / f"{name}.csv"
