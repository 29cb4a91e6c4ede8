"""The built-in models, by class name and by the name that a command or the app gives them."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jaxdiff.errors import unknown
from jaxdiff.models.base import Model
from jaxdiff.models.bass import Bass, GammaShiftedGompertz, ShiftedGompertz
from jaxdiff.models.curves import Gompertz, Logistic, Richards, Weibull
from jaxdiff.models.displacement import LotkaVolterra, Substitution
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


def model_named(name: str, also: Sequence[str] = (), **settings: Any) -> Model:
    """`also` are other names that the caller accepts, for the message about an unknown one."""
    key = name.strip().lower().replace("_", "-")
    if groups := re.fullmatch(r"network-(\d+)", key):
        return NetworkGrowth(**{"groups": int(groups[1])} | settings)
    if key not in CATALOGUE:
        raise unknown("model", name, [*CATALOGUE, *also])
    return CATALOGUE[key](**settings)
