"""`load`: a saved fit or forecast, joined again to the estimators and forecasters that made it."""

import os
from typing import Any

from jaxdiff.errors import held_warnings
from jaxdiff.estimation.bootstrap import bootstrap
from jaxdiff.estimation.fitting import fit
from jaxdiff.estimation.posterior.sample import sample
from jaxdiff.forecasting.baselines import BASELINES, BaselineFit
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.base import Model
from jaxdiff.results import archive, storage
from jaxdiff.results.archive import File
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.storage import OwnModel
from jaxdiff.results.updates.saved import Saved, decode

_ESTIMATORS: dict[str, Any] = {"fit": fit, "bootstrap": bootstrap, "sample": sample}
_RULES = {rule.__name__: rule for rule in BASELINES.values()}
_AUTOMATIC_SETTINGS = {"pool", "seasons", "cap", "floor", "ceiling", "covariates", "like", "signups"}


def load(path: str | os.PathLike, model: Model | type[Model] | None = None) -> Any:
    """Open a saved fit or a saved forecast.

    Args:
        path: A file that `Fit.save` or `Forecast.save` wrote.
        model: For a model of your own, its class or an instance.

    Returns:
        The `Fit` or the `Forecast`.

    Examples:
        >>> jd.fit(jd.Bass(), jd.datasets.load("televisions")).save("televisions.jaxdiff")
        >>> jd.load("televisions.jaxdiff").model
        Bass()
    """
    return opened(path, model)


def opened(file: File, model: OwnModel = None) -> Fit | Forecast:
    if archive.layout_of(file) is archive.FIT:
        return Fit(storage.load(file, model, _ESTIMATORS))
    with archive.opened(file, archive.FORECAST) as (document, arrays), held_warnings():  # its notes hold them
        saved = decode(document, arrays, model, _ESTIMATORS)
        return _remade(saved)._as_saved(saved)


def _remade(saved: Saved) -> Forecast:
    """Sample paths would take thousands of times the room of the data, so they are made again."""
    horizon = saved.bands["forecast"].times.shape[1]
    if saved.inference is not None:
        return Fit(saved.inference).forecast(horizon, saved.levels, **saved.settings)
    if saved.rule is not None:
        name, options = saved.rule
        return BaselineFit(_RULES[name](**options), saved.data).forecast(horizon, saved.levels)
    if strange := saved.settings.keys() - _AUTOMATIC_SETTINGS:
        raise KeyError(*strange)
    return forecast(saved.data, horizon, saved.levels, **saved.settings)
