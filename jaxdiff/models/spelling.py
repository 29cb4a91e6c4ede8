"""Drivers as a command spells them: `q=advertising`, `pace=log(price)` or `p=spend(advertising)`."""

import re
from collections.abc import Iterable
from typing import Any

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import model_named
from jaxdiff.models.driven import Driven
from jaxdiff.models.terms import Log, Spend, Term

_FORMS = {"log": Log, "spend": Spend}
_WITH_A_FORM = re.compile(rf"({'|'.join(_FORMS)})\((.+)\)", re.IGNORECASE)


def drivers_from(texts: Iterable[str]) -> dict[str, list[Term]]:
    drivers: dict[str, list[Term]] = {}
    for text in texts:
        moved, _, covariate = (part.strip() for part in text.partition("="))
        if not moved or not covariate:
            raise JaxdiffError(f"--drive takes PARAMETER=COLUMN, such as pace=log(price), not {text!r}.")
        drivers.setdefault(moved, []).append(_term_from(covariate))
    return drivers


def attributes_from(text: str | None) -> list[str | Log]:
    terms = (_term_from(part.strip()) for part in (text or "").split(",") if part.strip())
    return [term if isinstance(term, Log) else term.name for term in terms]


def _term_from(text: str) -> Term:
    found = _WITH_A_FORM.fullmatch(text)
    return _FORMS[found[1].lower()](found[2].strip()) if found else Term(text)


def driven_named(name: str, texts: Iterable[str], **settings: Any) -> Model:
    """A model of the catalogue with these drivers, if any. The settings may be its own or its effects'."""
    drivers = drivers_from(texts)
    if not drivers:
        return model_named(name, **settings)
    bare = model_named(name)
    added = Driven(bare, drivers).parameters.keys() - bare.parameters.keys()
    own = {key: value for key, value in settings.items() if key not in added}
    return Driven(
        model_named(name, **own), drivers, **{key: settings[key] for key in added & settings.keys()}
    )
