"""Covariates at a row's own times. A row's table has a column for each covariate of each of its series."""

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.models.base import Model
from jaxdiff.models.driven import Driven
from jaxdiff.models.terms import Spend

_SAME_TIME = 0.25  # of a step, since decimal years are rounded


def covariates_at(data: Data, model: Model, members: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table at each row's times on the data's clock, held beyond their ends; and each row's fault."""
    names = model.covariates or ()
    found = np.ones((*times.shape, members, len(names)))
    faults = np.full(len(times), "", object)
    for column, name in enumerate(names):
        for series in range(len(data)):
            row, member = divmod(series, members)
            when, values = recorded(data, name, series)
            if fault := fault_in(model, name, values):
                faults[row] = faults[row] or fault * (member == 0 or model.reads_own_covariates)
            else:
                found[row, :, member, column] = interpolated(times[row], when, values)
        if not model.reads_own_covariates and np.ptp(found[faults == "", ..., column], axis=-1).any():
            _refuse_if_members_differ(data, name, members)
    return found.reshape(*times.shape, -1), faults


def recorded(data: Data, name: str, series: int) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a series has a value of the covariate, and those values."""
    drivers = data.covariates
    if drivers is None or name not in drivers.names:
        raise JaxdiffError(
            f"The model needs the covariate {name!r}, but the data has "
            f"{listing(drivers.names) if drivers else 'none'}. Read it with covariates=[...] (--covariates)."
        )
    values = drivers.values[series, :, drivers.names.index(name)]
    given = ~np.isnan(drivers.times[series]) & ~np.isnan(values)
    return drivers.times[series, given], values[given]


def interpolated(times: np.ndarray, when: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By equal ratios if all values are positive, and else by equal steps."""
    if (values > 0).all():
        return np.exp(np.interp(times, when, np.log(values)))
    return np.interp(times, when, values)


def planned(times: np.ndarray, when: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At future times. An event that is usually off stays off between the rows that plan it."""
    found = interpolated(times, when, values)
    past = values[when < times[0]]
    if not len(past) or (past == 0).mean() < 0.5:
        return found
    is_recorded = np.abs(times[:, None] - when).min(axis=1) < _SAME_TIME * (times[0] - when[len(past) - 1])
    return np.where(is_recorded | (times > when[-1]), found, 0)


def fault_in(model: Model, name: str, values: np.ndarray) -> str:
    """Why the model cannot take these values of a covariate, or nothing."""
    if name in model.positive_covariates and not (
        np.size(values) and ((values > 0) & (values < np.inf)).all()
    ):
        return f"The covariate {name!r} enters by its logarithm, so it needs positive, finite values."
    if not np.size(values) or not np.isfinite(values).all():
        return f"The covariate {name!r} needs finite values."
    if name in spending_of(model) and (values < 0).any():
        return f"The covariate {name!r} is spending, so it cannot be negative."
    return ""


def neutral_covariates(model: Model) -> np.ndarray:
    """Values at which the covariates have no effect."""
    is_driven = isinstance(model, Driven)
    return np.array(
        [name in model.positive_covariates or not is_driven for name in model.covariates or ()], float
    )


def spending_of(model: Model) -> list[str]:
    terms = model.terms if isinstance(model, Driven) else []
    return list(dict.fromkeys(term.name for _, term in terms if isinstance(term, Spend)))


def _refuse_if_members_differ(data: Data, name: str, members: int) -> None:
    """A series that began later may have fewer values, so only those at the same time are compared."""
    for first in range(0, len(data), members):
        seen: dict[float, float] = {}
        for series in range(first, first + members):
            if any(
                seen.setdefault(time, value) != value for time, value in zip(*recorded(data, name, series))
            ):
                raise JaxdiffError(
                    f"This joint model reads one {name!r} for all its series, and theirs differ. Use Driven, "
                    "or set reads_own_covariates and read par.context.own_covariates."
                )
