"""Draws from a problem's priors, and the hierarchical prior of a population of series."""

from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxdiff.data.columns import as_list
from jaxdiff.data.container import Data
from jaxdiff.dynamics.problem import Problem
from jaxdiff.dynamics.slots import draws_within, is_improper
from jaxdiff.errors import JaxdiffError, listing, warn
from jaxdiff.models.driven import Log
from jaxdiff.models.parameters import Size

_MEAN_WIDENING = 1.5  # the population's mean is less sure than one series' default prior
_EFFECT_SHARE = 0.5  # of the deviation's scale: what one deviation of an attribute may well add

_SPARE_DRAWS = 20  # for each one wanted, since some fall outside the parameter's range

type Attributes = Hashable | Log | Sequence[Hashable | Log] | None
MEAN = "mean"
_MOST_CATEGORIES = 30


# A population of series: each parameter's log or logit is normal, around a mean that attributes shift.


class Hyperparameters(NamedTuple):
    """One possible population."""

    effects: Float[Any, "*draws terms free"]  # the first term is the mean
    deviations: Float[Any, "*draws free"]


class Population(NamedTuple):
    """The prior. `shift + stretch * z` puts every series on one scale, whatever its length and size."""

    design: Float[Any, "series terms"]
    shift: Float[Any, "series free"]
    stretch: Float[Any, "series free"]
    pooled: Bool[Any, " free"]  # one with the user's own prior keeps that instead
    effect_centre: Float[Any, "terms free"]  # the effects are normal
    effect_spread: Float[Any, "terms free"]
    deviation_scale: Float[Any, " free"]  # the deviation between series is half-normal with this scale

    def among(self, series: np.ndarray) -> Population:
        return self._replace(
            design=self.design[series], shift=self.shift[series], stretch=self.stretch[series]
        )

    def of_z(self, hyperparameters: Hyperparameters, xp: ModuleType = np) -> tuple[Any, Any]:
        """Draws x series x free: the centre and deviation of each series' z."""
        means = xp.einsum("st,dtf->dsf", self.design, hyperparameters.effects)
        return (means - self.shift[None]) / self.stretch[None], hyperparameters.deviations[
            :, None
        ] / self.stretch[None]

    def log_prior(self, hyperparameters: Hyperparameters) -> np.ndarray:
        """For each draw, up to a constant."""
        scores = (hyperparameters.effects - self.effect_centre) / self.effect_spread
        squares = (scores**2).sum(axis=1) + (hyperparameters.deviations / self.deviation_scale) ** 2
        return -(squares * self.pooled).sum(axis=-1) / 2

    def drawn(self, rng: np.random.Generator, count: int) -> Hyperparameters:
        effects = self.effect_centre + self.effect_spread * rng.standard_normal(
            (count, *self.effect_centre.shape)
        )
        return Hyperparameters(
            effects, self.deviation_scale * np.abs(rng.standard_normal((count, len(self.pooled))))
        )


def population_of(problem: Problem, design: np.ndarray) -> Population:
    """For every row. Only those with data set the priors."""
    spec = problem.spec
    rows = problem.rows
    teachers = problem.teachers
    offset = rows.offset[:, spec.free]
    unit = rows.unit[:, spec.free]
    links = np.array([spec.slots[i].link for i in spec.free])
    usual = np.abs(unit[teachers]).mean(axis=0)
    shift = np.where(links == "log", np.log(np.abs(unit)), np.where(links == "identity", offset / usual, 0))
    stretch = np.where(links == "identity", unit / usual, 1)
    centres = (shift + stretch * rows.centre)[teachers]
    spread = rows.spread[teachers].mean(axis=0)
    # Markets may differ in size by orders of magnitude.
    sizes = np.array([isinstance(spec.model.parameters.get(spec.slots[i].name), Size) for i in spec.free])
    scale = np.where(sizes, np.hypot(spread, centres.std(axis=0)), spread)
    is_mean = (np.arange(design.shape[1]) == 0)[:, None]
    effect_spread = np.where(is_mean, _MEAN_WIDENING, _EFFECT_SHARE) * scale
    return Population(
        design, shift, stretch, ~problem.stated, is_mean * centres.mean(axis=0), effect_spread, scale
    )


# Draws of a row's parameters from its priors.


def prior_draws(
    problem: Problem,
    row: int,
    count: int,
    rng: np.random.Generator,
    pool: tuple[Population, Hyperparameters] | None = None,
) -> np.ndarray:
    """Draws x slots. With a `pool`, each draw is a member of one of its populations."""
    rows = problem.rows
    spec = problem.spec
    centre = rows.centre[row]
    spread = rows.spread[row]
    if pool is not None:
        population, hyperparameters = pool
        pooled = (each[:, 0] for each in population.among(np.array([row])).of_z(hyperparameters))
        centre, spread = (np.where(population.pooled, *both) for both in zip(pooled, (centre, spread)))
    z = centre + spread * rng.standard_normal((count, len(spec.free)))
    values = spec.constrain(z, rows.offset[row], rows.unit[row], np)
    for i, slot in enumerate(spec.slots):
        if slot.prior is None:
            continue
        prior = problem.priors[slot.prior]
        if is_improper(prior):
            raise JaxdiffError(
                f"The prior of {slot.name} is improper, so without data it has no draws. Give a proper one."
            )
        bounds = problem.model.parameters[slot.name].bounds
        values[:, i] = np.resize(
            draws_within(prior, bounds, _SPARE_DRAWS * count, rng.integers(2**31)), count
        )
    return values


# Columns with one value a series, such as income or region, as the regressors of a population's means.


class Design(NamedTuple):
    """The first term is the mean. The others are centred on the series that have data."""

    terms: tuple[str, ...]
    values: np.ndarray  # series x terms; numbers have a deviation of one
    units: np.ndarray  # of each term: what one of `values` is in the attribute's own units


def design_of(data: Data, attributes: Attributes, teachers: np.ndarray) -> Design:
    columns = {MEAN: pd.Series(np.ones(len(data)))}
    units = [1.0]
    for attribute in as_list(attributes):
        for term, (column, is_number) in _columns(data, attribute).items():
            known = column.iloc[teachers]
            if is_number and not known.std(ddof=0) > 0:
                raise JaxdiffError(
                    f"{term} is the same for all series with data, so it has no effect to learn."
                )
            units.append(known.std(ddof=0) if is_number else 1.0)
            columns[term] = ((column - known.mean()) / units[-1]).fillna(0)
    return Design(tuple(columns), np.column_stack(list(columns.values())), np.array(units))


def contrasts(design: Design, data: Data) -> np.ndarray:
    """Terms x terms: what turns the coefficients into effects that the data can tell.

    Adding the same to all of an attribute's categories changes nothing. So each category is compared with
    the mean of the others.
    """
    found = np.eye(len(design.terms))
    for name in data.attributes:
        own = np.flatnonzero([term.startswith(f"{name}=") for term in design.terms])
        if len(own) > 1:
            found[np.ix_(own, own)] = np.where(np.eye(len(own), dtype=bool), 1, -1 / (len(own) - 1))
    return found


def _columns(data: Data, attribute: Hashable | Log) -> dict[str, tuple[pd.Series, bool]]:
    """One for a number, and one for each category of anything else."""
    name = attribute.name if isinstance(attribute, Log) else attribute
    if name not in data.attributes:
        raise JaxdiffError(
            f"{name!r} is not a column with one value for each series. The data have "
            f"{listing(data.attributes) or 'none'}. Add it to the table, and name the values with value=."
        )
    given = pd.Series(data.attributes[name]).replace("", None)
    if given.isna().any():
        warn(f"{listing(data.names[given.isna()], 4)}: {name} is missing, so it is taken to be the average.")
    numbers = pd.to_numeric(given, errors="coerce").astype(float)
    is_number = numbers.count() == given.count() and np.isfinite(numbers.dropna()).all()
    if isinstance(attribute, Log):
        if not is_number or (numbers <= 0).any():
            raise JaxdiffError(f"Log({name!r}) needs positive numbers. Give the column's name alone.")
        return {f"log {name}": (np.log(numbers), True)}
    if is_number:
        return {str(name): (numbers, True)}
    labels = given.map(str, na_action="ignore")
    if labels.nunique() > _MOST_CATEGORIES:
        example = labels[~np.isfinite(numbers)].dropna().iloc[0]
        raise JaxdiffError(
            f"{name} has {labels.nunique()} different texts, such as {example!r}. "
            f"An attribute needs numbers, or at most {_MOST_CATEGORIES} categories."
        )
    categories = sorted(labels.dropna().unique())
    return {
        f"{name}={each}": ((labels == each).astype(float).where(labels.notna()), False) for each in categories
    }
