"""Names of regions and groups of countries, which statistical tables list among the countries themselves."""

import re

import numpy as np

from jaxdiff.data.tidy.numbers import plain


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


def is_world(name: object) -> bool:
    return bool(_WORLD.fullmatch(plain(name)))


def regions_among(names: np.ndarray) -> np.ndarray:
    """Which of these names stand for a region that holds another of them."""
    spelt = [plain(name) for name in names]
    listed = _COUNTRIES.intersection(spelt)
    patterns = [pattern for pattern, countries in _REGIONS.items() if countries & listed]
    if not patterns:
        return np.zeros(len(names), bool)
    region = re.compile("|".join(patterns))
    return np.array([bool(region.search(name)) and not _REMAINDER.match(name) for name in spelt])
