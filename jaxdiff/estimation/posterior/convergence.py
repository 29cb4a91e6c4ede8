"""Whether chains can be trusted, in figures and in plain words."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import listing, warn
from jaxdiff.results.inference.arrays import Draws, Estimate

# The limits of Vehtari et al. for a warning, and looser ones beyond which the draws are of no use.
_WARNED_R_HAT = 1.01
_WARNED_ESS = 400
_WARNED_DIVERGENT = 0.01
_FAILED_R_HAT = 1.05
_FAILED_DIVERGENT = 0.05
# A run of the usual length is repeated a little before it would be warned about.
_RETRIED_EXCESS = 0.008
_RETRIED_ESS = 500
_RETRIED_DIVERGENT = 0.008
_USUAL_DRAWS = 4000
_BLOM_OFFSET = 3 / 8  # turns ranks into normal scores


class Health(NamedTuple):
    r_hat: np.ndarray  # rows x quantities
    ess: np.ndarray
    divergent: np.ndarray  # rows; the share of draws

    def worth_retrying(self, draws: int) -> np.ndarray:
        """Short runs are noisier, and retrying cannot give them more draws, so they are held to less."""
        slack = max(1, _USUAL_DRAWS / draws)
        poor = (self.r_hat.max(axis=1) > 1 + _RETRIED_EXCESS * slack) | (
            self.ess.min(axis=1) < _RETRIED_ESS / slack
        )
        return poor | (self.divergent > _RETRIED_DIVERGENT * slack**0.5)


def health(values: np.ndarray, diverging: np.ndarray) -> Health:
    """Rank-normalised split R-hat and bulk effective size (Vehtari et al. 2021).

    `values` are rows x chains x draws x quantities.
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    rows, chains, draws, count = values.shape
    halves = np.moveaxis(values[:, :, : draws // 2 * 2], 0, 2).reshape(2 * chains, draws // 2, rows * count)

    def normal_scores(halves: np.ndarray) -> np.ndarray:
        flat = halves.reshape(-1, rows * count).T
        scores = np.empty_like(flat)
        # Ties are broken in draw order, so a chain that is stuck looks like one that drifts.
        order = flat.argsort(axis=1, kind="stable")
        ranks = np.arange(1, flat.shape[1] + 1)
        by_rank = ndtri((ranks - _BLOM_OFFSET) / (len(ranks) + 1 - 2 * _BLOM_OFFSET))
        np.put_along_axis(scores, order, by_rank[None], 1)
        return scores.T.reshape(halves.shape)

    bulk = normal_scores(halves)
    folded = normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    ess = np.abs(effective_sample_size(bulk)).clip(max=chains * draws * np.log10(chains * draws))
    return Health(r_hat.reshape(rows, count), ess.reshape(rows, count), diverging.mean(axis=(1, 2)))


def report_health(
    problem: Problem, found: Health, names: list[str], estimate: Estimate, draws: Draws
) -> Draws:
    """Put each usable row's complaint into its status and message. The draws get the figures."""
    spec = problem.spec
    usable = problem.usable
    complaints = {
        row: text for row in np.flatnonzero(estimate.steps).tolist() if (text := complaint(found, row, names))
    }
    for row, text in complaints.items():
        estimate.message[row] = f"{text} {estimate.message[row]}".strip()
        if found.r_hat[row].max() > _FAILED_R_HAT or found.divergent[row] > _FAILED_DIVERGENT:
            estimate.status[row] = "not_converged"
    if complaints:
        row, text = next(iter(complaints.items()))
        where = f" for {len(complaints)} series, such as {problem.data.names[usable[row]]}"
        warn(f"Sampling is unreliable{where if len(usable) > 1 else ''}. {text}")

    def by_slot(figures: np.ndarray) -> np.ndarray:
        table = np.full((len(usable), len(spec.slots)), np.nan)
        table[:, spec.free] = figures[:, : len(spec.free)]
        return table

    return draws._replace(r_hat=by_slot(found.r_hat), ess=by_slot(found.ess))


def complaint(found: Health, row: int, names: list[str]) -> str:
    """What is wrong with one row's chains, or an empty string."""
    r_hat = found.r_hat[row]
    ess = found.ess[row]
    sentences = []
    if r_hat.max() >= _WARNED_R_HAT:
        disputed = listing({name: None for name, r in zip(names, r_hat) if r >= _WARNED_R_HAT}, 4)
        sentences.append(
            f"The chains disagree about {disputed} (R-hat {r_hat.max():.3f}): "
            "the posterior has several modes or a long ridge, or there are too few draws."
        )
    if ess.min() <= _WARNED_ESS:
        sentences.append(f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}.")
    if found.divergent[row] >= _WARNED_DIVERGENT:
        sentences.append(
            f"{found.divergent[row]:.1%} of draws diverged: the posterior bends too sharply to explore fully."
        )
    return (
        " ".join([*sentences, "Use more draws, tighter priors or fewer free parameters."])
        if sentences
        else ""
    )
