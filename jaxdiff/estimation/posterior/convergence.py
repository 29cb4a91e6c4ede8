"""Whether chains can be trusted, in figures and in plain words."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdiff.dynamics.problem import Problem
from jaxdiff.errors import listing, warn
from jaxdiff.results.estimate import Draws, Estimate


class Health(NamedTuple):
    r_hat: np.ndarray  # rows x quantities
    ess: np.ndarray
    divergent: np.ndarray  # rows; the share of draws

    def worth_retrying(self, draws: int) -> np.ndarray:
        """Short runs are noisier, and retrying cannot give them more draws, so they are held to less."""
        slack = max(1, 4000 / draws)
        poor = (self.r_hat.max(axis=1) > 1 + 0.008 * slack) | (self.ess.min(axis=1) < 500 / slack)
        return poor | (self.divergent > 0.008 * slack**0.5)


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
        np.put_along_axis(
            scores, order, ndtri((np.arange(1, flat.shape[1] + 1) - 0.375) / (flat.shape[1] + 0.25))[None], 1
        )
        return scores.T.reshape(halves.shape)

    bulk, folded = normal_scores(halves), normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    ess = np.abs(effective_sample_size(bulk)).clip(max=chains * draws * np.log10(chains * draws))
    return Health(r_hat.reshape(rows, count), ess.reshape(rows, count), diverging.mean(axis=(1, 2)))


def report_health(
    problem: Problem, found: Health, names: list[str], estimate: Estimate, draws: Draws
) -> Draws:
    """Put each usable row's complaint into its status and message. The draws get the figures."""
    spec, usable = problem.spec, problem.usable
    complaints = {
        row: text for row in np.flatnonzero(estimate.steps).tolist() if (text := complaint(found, row, names))
    }
    for row, text in complaints.items():
        estimate.message[row] = f"{text} {estimate.message[row]}".strip()
        if found.r_hat[row].max() > 1.05 or found.divergent[row] > 0.05:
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
    r_hat, ess, sentences = found.r_hat[row], found.ess[row], []
    if r_hat.max() >= 1.01:
        disputed = listing({name: None for name, r in zip(names, r_hat) if r >= 1.01}, 4)
        sentences.append(
            f"The chains disagree about {disputed} (R-hat {r_hat.max():.3f}): "
            "the posterior has several modes or a long ridge, or there are too few draws."
        )
    if ess.min() <= 400:
        sentences.append(f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}.")
    if found.divergent[row] >= 0.01:
        sentences.append(
            f"{found.divergent[row]:.1%} of draws diverged: the posterior bends too sharply to explore fully."
        )
    return (
        " ".join([*sentences, "Use more draws, tighter priors or fewer free parameters."])
        if sentences
        else ""
    )
