"""The built-in models, and their drivers, by the names that a command or the app gives them."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from jaxdiff.errors import JaxdiffError, unknown
from jaxdiff.models.base import Model
from jaxdiff.models.bass import Bass, GammaShiftedGompertz, ShiftedGompertz
from jaxdiff.models.curves import Gompertz, Logistic, Richards, Weibull
from jaxdiff.models.displacement import LotkaVolterra, Substitution
from jaxdiff.models.driven import Driven, Log, Spend, Term
from jaxdiff.models.epidemics import SI, SIR, SIS, Contagion
from jaxdiff.models.generalized import GeneralizedBass, GuseoGuidolin
from jaxdiff.models.network import NetworkGrowth
from jaxdiff.models.rejection import Rejection
from jaxdiff.models.replacement import Replacement
from jaxdiff.models.retention import Retention
from jaxdiff.models.services import Competition, Services
from jaxdiff.models.succession import NortonBass, Rivalry

CATALOGUE: dict[str, Callable[..., Model]] = {
    "bass": Bass,
    "gsg": GammaShiftedGompertz,
    "shifted-gompertz": ShiftedGompertz,
    "logistic": Logistic,
    "gompertz": Gompertz,
    "richards": Richards,
    "weibull": Weibull,
    **{f"rejection-{variant}": partial(Rejection, variant=variant) for variant in (1, 2, 3, 4)},
    "services": Services,
    "competition": Competition,
    **{f"network-{groups}": partial(NetworkGrowth, groups=groups) for groups in (1, 2)},
    "si": SI,
    "sis": SIS,
    "sir": SIR,
    "contagion": Contagion,
    "generalized-bass": GeneralizedBass,
    "guseo-guidolin": GuseoGuidolin,
    "norton-bass": NortonBass,
    "rivalry": Rivalry,
    "replacement": Replacement,
    "substitution": Substitution,
    "lotka-volterra": LotkaVolterra,
    "retention": Retention,
    "retention-ageing": partial(Retention, ageing=True),
}
CLASSES: dict[str, type[Model]] = {cls.__name__: cls for cls in (type(make()) for make in CATALOGUE.values())}

_FORMS = {"log": Log, "spend": Spend}
_WITH_A_FORM = re.compile(rf"({'|'.join(_FORMS)})\((.+)\)", re.IGNORECASE)


def model_named(name: str, also: Sequence[str] = (), **settings: Any) -> Model:
    """`also` are other names that the caller accepts, for the message about an unknown one."""
    key = name.strip().lower().replace("_", "-")
    if groups := re.fullmatch(r"network-(\d+)", key):
        return NetworkGrowth(**{"groups": int(groups[1])} | settings)
    if key not in CATALOGUE:
        raise unknown("model", name, [*CATALOGUE, *also])
    return CATALOGUE[key](**settings)


# Drivers as a command spells them: `q=advertising`, `pace=log(price)` or `p=spend(advertising)`.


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
