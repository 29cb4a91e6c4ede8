"""Series that are the sum of the others, such as a country among its regions."""

import re

import numpy as np
import pandas as pd

from jaxdiff.data import vocabulary
from jaxdiff.data.container import Data
from jaxdiff.data.journal import Journal
from jaxdiff.data.numbers import plain
from jaxdiff.errors import listing

# The parts' share of their whole. Some may be suppressed, and all may be rounded.
_LEAST_SHARE = 0.94
_MOST_SHARE = 1.02
_MOST_TIMES = 0.9  # the share of times at which they must agree
_LEAST_TIMES = 3
_LEAST_PARTS = 2
_WHOLE_NAMES = {"overall", "all countries", "all regions", "all products"}
_MOST_NAMES_LISTED = 12
_MOST_LEVELS = 4
_MOST_PLACES = 5000  # more names than these are not countries, and are not looked up


def doubt_wholes(data: Data, journal: Journal) -> None:
    found = wholes_in(data)
    if not found.any():
        return
    selections = [data.names[own].tolist() for own in (~found, found)]
    seems, them = ("seems to be the sum", "it") if found.sum() == 1 else ("seem to be sums", "them")
    journal.doubt(
        f"{listing(map(repr, data.names[found]), 4)} {seems} of other series, so totals leave {them} out. "
        "You may want only the parts, or only the whole.",
        *({"series": names} for names in selections if len(names) <= _MOST_NAMES_LISTED),
        series=data.names[found],
    )


def wholes_in(data: Data) -> np.ndarray:
    """Which series a total would count twice. A name such as "North / Battery" is tried level by level."""
    found = _wholes_among(data, data.names)
    levels = [str(name).split(" / ") for name in data.names] if " / " in str(data.names[0]) else []
    if not found.any() and len(set(map(len, levels))) == 1 and len(levels[0]) <= _MOST_LEVELS:
        for labels in zip(*levels):
            found |= _wholes_among(data, np.array(labels, object))
    return found


def _wholes_among(data: Data, labels: np.ndarray) -> np.ndarray:
    """The series of the world and its regions, or else those of a label that adds up all the others."""
    groups, names = pd.factorize(labels)
    if len(names) > _MOST_PLACES or len(names) == 1:
        by_name = np.zeros(len(names), bool)
    else:
        by_name = _regions_among(names) | np.array([_is_world(name) for name in names])
    if by_name.any() or len(names) <= _LEAST_PARTS:
        return by_name[groups]
    values = data.values[:, -1]
    sizes = np.bincount(groups, np.nansum(np.where(np.isinf(values), np.nan, values), axis=1))
    own = groups == sizes.argmax()
    name = plain(names[sizes.argmax()])
    if data.percentages is None and (name in _WHOLE_NAMES or vocabulary.TOTAL.fullmatch(name)):
        return own
    is_far_too_small = sizes.sum() > 2 * len(data.times[0]) * sizes.max()  # even if it began late
    return own & (not is_far_too_small and _is_sum_of_others(data, own))


def _is_sum_of_others(data: Data, own: np.ndarray) -> bool:
    """Where a part is blank, it may be nothing, or its usual share of the whole."""
    values = data.values[:, -1]
    whole = _by_time(data.times[own], values[own])
    whole = whole[whole > 0]
    shares = (_by_time(data.times[~own], values[~own]) / whole).dropna()
    if len(shares) < _LEAST_TIMES or (shares <= _MOST_SHARE).mean() < _MOST_TIMES:
        return False
    places = shares.index.get_indexer(data.times[~own].ravel()).reshape(-1, values.shape[1])
    is_known = (places >= 0) & np.isfinite(values[~own])
    own_shares = np.where(is_known, values[~own] / whole[shares.index].to_numpy()[places], 0)
    usual = own_shares.sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    recorded = np.bincount(places[is_known], (usual[:, None] * is_known)[is_known], len(shares))
    with_blanks = shares + usual.sum() - recorded
    agree = (with_blanks >= _LEAST_SHARE) & (shares <= _MOST_SHARE)
    # Guessed parts alone must not make the case.
    is_shown = (
        shares.between(_LEAST_SHARE, _MOST_SHARE).sum() >= _LEAST_TIMES
        or with_blanks.between(_LEAST_SHARE, _MOST_SHARE).all()
    )
    return bool(is_shown and agree.mean() >= _MOST_TIMES)


def _by_time(times: np.ndarray, values: np.ndarray) -> pd.Series:
    known = np.isfinite(values)
    return pd.Series(values[known]).groupby(times[known]).sum()


# Names of regions and groups of countries, which statistical tables list among the countries themselves.


def _names(text: str) -> frozenset[str]:
    return frozenset(name.strip() for name in text.split(","))


# Enough of each region's countries to tell that a table lists some of them.
_EUROPEAN_UNION = _names(
    "austria, belgium, czechia, denmark, finland, france, germany, greece, hungary, ireland, italy, "
    "netherlands, poland, portugal, romania, spain, sweden"
)
_EUROPE = _EUROPEAN_UNION | _names("iceland, norway, switzerland, uk, ukraine, united kingdom")
_ASIA = _names(
    "bangladesh, china, india, indonesia, japan, korea, malaysia, pakistan, philippines, singapore, "
    "south korea, thailand, viet nam, vietnam"
)
_AFRICA = _names("algeria, egypt, ethiopia, ghana, kenya, morocco, nigeria, south africa, tanzania, uganda")
_NORTH_AMERICA = _names("canada, mexico, united states, us, usa")
_LATIN_AMERICA = _names("argentina, brazil, chile, colombia, cuba, jamaica, peru")
_MIDDLE_EAST = _names("iran, iraq, israel, jordan, saudi arabia, united arab emirates")
_OCEANIA = _names("australia, fiji, new zealand")
_COUNTRIES = _EUROPE | _ASIA | _AFRICA | _NORTH_AMERICA | _LATIN_AMERICA | _MIDDLE_EAST | _OCEANIA

# A pattern in a region's name, and countries that lie in it.
_REGIONS = {
    r"european union|euro ?(area|zone)|^e[ua] ?-?(\d\d.*)?$": _EUROPEAN_UNION,
    r"\beurope\b|^emea$": _EUROPE,
    r"\basia\b|^apac$|^asean$": _ASIA,
    r"\bafrica\b(?<!south africa)": _AFRICA,
    r"north(ern)? america\b": _NORTH_AMERICA,
    r"(latin|south|central) america\b|^latam$": _LATIN_AMERICA,
    r"^americas$": _NORTH_AMERICA | _LATIN_AMERICA,
    r"middle east|^arab world$": _MIDDLE_EAST,
    r"^oceania\b": _OCEANIA,
    r"^oecd\b|^g(7|20)$|^brics$|(high|middle|low)[ -]income|^(ida|ibrd)\b|demographic dividend|small states"
    r"|least developed|heavily indebted|conflict affected": _COUNTRIES,
}
# These hold only what the table does not list by itself.
_REMAINDER = re.compile(r"^(rest of|other)\b(?! small states)")
_WORLD = re.compile(r"(world|worldwide|global)( total)?( \(.*\))?")


def _is_world(name: object) -> bool:
    return bool(_WORLD.fullmatch(plain(name)))


def _regions_among(names: np.ndarray) -> np.ndarray:
    """Which of these names stand for a region that holds another of them."""
    spelt = [plain(name) for name in names]
    listed = _COUNTRIES.intersection(spelt)
    patterns = [pattern for pattern, countries in _REGIONS.items() if countries & listed]
    if not patterns:
        return np.zeros(len(names), bool)
    region = re.compile("|".join(patterns))
    return np.array([bool(region.search(name)) and not _REMAINDER.match(name) for name in spelt])
