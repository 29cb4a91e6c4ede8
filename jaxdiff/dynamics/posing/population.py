"""A population of series: each parameter's log or logit is normal, around a mean that attributes shift."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdiff.dynamics.posing.problem import Problem
from jaxdiff.models.parameters import Size

_MEAN_WIDENING = 1.5  # the population's mean is less sure than one series' default prior
_EFFECT_SHARE = 0.5  # of the deviation's scale: what one deviation of an attribute may well add


class Traits(NamedTuple):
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

    def among(self, series: np.ndarray) -> "Population":
        return self._replace(
            design=self.design[series], shift=self.shift[series], stretch=self.stretch[series]
        )

    def of_z(self, traits: Traits, xp: ModuleType = np) -> tuple[Any, Any]:
        """Draws x series x free: the centre and deviation of each series' z."""
        means = xp.einsum("st,dtf->dsf", self.design, traits.effects)
        return (means - self.shift[None]) / self.stretch[None], traits.deviations[:, None] / self.stretch[
            None
        ]

    def log_prior(self, traits: Traits) -> np.ndarray:
        """For each draw, up to a constant."""
        scores = (traits.effects - self.effect_centre) / self.effect_spread
        squares = (scores**2).sum(axis=1) + (traits.deviations / self.deviation_scale) ** 2
        return -(squares * self.pooled).sum(axis=-1) / 2

    def drawn(self, rng: np.random.Generator, count: int) -> Traits:
        effects = self.effect_centre + self.effect_spread * rng.standard_normal(
            (count, *self.effect_centre.shape)
        )
        return Traits(effects, self.deviation_scale * np.abs(rng.standard_normal((count, len(self.pooled)))))


def population_of(problem: Problem, design: np.ndarray) -> Population:
    """For every row. Only those with data set the priors."""
    spec = problem.spec
    rows = problem.rows
    teachers = problem.teachers
    offset, unit = (array[:, spec.free] for array in (rows.offset, rows.unit))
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
