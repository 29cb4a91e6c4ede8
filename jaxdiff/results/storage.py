"""The saved fit. docs/saved-fits.md defines the format."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.dynamics.priors import Design, Hyperparameters
from jaxdiff.dynamics.problem import pose
from jaxdiff.dynamics.state_space import Origin
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model
from jaxdiff.results import archive, model_spec
from jaxdiff.results.archive import Arrays, Document, File, under, within
from jaxdiff.results.encoding import decode_data, decode_setting, encode_data, encode_setting
from jaxdiff.results.inference import Draws, Drift, Estimate, Inference, PopulationDraws

Estimators = Mapping[str, Callable[..., Any]]  # by name
OwnModel = Model | type[Model] | None
_MODELS_OF_FORMAT_3 = ("Driven", "Retention")
_TEXTS = ("status", "message")
_NOT_SAVED = "optimizer"  # it is code, and the default one seeks the same optimum


def save(inference: Inference, file: File) -> None:
    archive.refuse_to_overwrite(inference.problem.data, file, archive.FIT)
    archive.write(file, archive.FIT, *encode_fit(inference))


def load(file: File, model: OwnModel, estimators: Estimators) -> Inference:
    with archive.opened(file, archive.FIT) as (document, arrays):
        return decode_fit(document, arrays, model, estimators)


def encode_fit(inference: Inference) -> tuple[Document, Arrays]:
    problem = inference.problem
    estimate = inference.estimate
    model = model_spec.encode(problem.model)
    of_data, arrays = encode_data(problem.data)
    document = {
        # Earlier releases can still open a fit that needs nothing new.
        "format": _oldest_format(inference, model),
        "model": model,
        "slots": [[slot.name, slot.member] for slot in problem.spec.slots],
        "settings": problem.settings,
        "method": inference.method,
        "seed": inference.seed,
        "chains": inference.chains,
        "calls": list(map(_encode_call, inference.calls)),
        **of_data,
        **{name: list(getattr(estimate, name)) for name in _TEXTS},
    }
    arrays |= under(
        "estimate", {name: each for name, each in estimate._asdict().items() if name not in _TEXTS}
    )
    arrays["estimate/fitted"] = estimate.fitted[..., : max(problem.seen.lengths.max(), 1)]
    if inference.draws is not None:
        drawn = {name: array for name, array in inference.draws._asdict().items() if array is not None}
        arrays |= under("draws", drawn)
    if inference.population is not None:
        document["population"] = inference.population.design.terms
        arrays |= under("population", _encode_population(inference.population))
    if inference.drift is not None:
        document["drifting"] = inference.drifting
        arrays |= under("origins", inference.drift.origins._asdict())
        arrays |= under("drift", {"z": inference.drift.z, "errors": inference.drift.errors})
        arrays |= under("outputs", inference.drift.outputs)
    return document, arrays


def decode_fit(document: Document, arrays: Arrays, own: OwnModel, estimators: Estimators) -> Inference:
    """Those of the fit's calls that are among the `estimators` can be made again."""
    model = model_spec.decode(document["model"], own)
    problem = pose(model, decode_data(document, arrays), **document["settings"])
    if [[slot.name, slot.member] for slot in problem.spec.slots] != document["slots"]:
        raise JaxdiffError(
            f"{model.name} does not have the parameters that this fit was saved with. Pass the same model."
        )

    stored = within("estimate", arrays)
    padding = problem.rows.target.shape[-1] - stored["fitted"].shape[-1]
    stored["fitted"] = np.pad(stored["fitted"], ((0, 0), (0, 0), (0, padding)), "edge")
    estimate = Estimate(**stored, **{name: np.array(document[name], object) for name in _TEXTS})
    draws = Draws(**within("draws", arrays)) if document["method"] not in ("wald", "regression") else None
    if estimate.values.shape != problem.rows.offset.shape or any(
        len(array) != len(problem.faults) for array in estimate
    ):
        raise ValueError("its arrays do not match its data")
    drift = None
    if drifting := tuple(document.get("drifting", ())):
        origins = Origin(**within("origins", arrays))
        drift = Drift(origins, **within("drift", arrays), outputs=within("outputs", arrays))
    terms = document.get("population")
    population = terms and _decode_population(terms, within("population", arrays))
    calls = tuple(
        partial(estimators[name], **{key: decode_setting(value) for key, value in keywords.items()})
        for name, keywords in document.get("calls", _calls_before_they_were_saved(document))
        if name in estimators
    )
    return Inference(
        problem,
        estimate,
        draws,
        document["method"],
        document["seed"],
        document["chains"],
        drift,
        drifting,
        population,
        calls,
    )


def _encode_call(call: partial) -> tuple[str, Document]:
    keywords = {key: encode_setting(value) for key, value in call.keywords.items() if key != _NOT_SAVED}
    return call.func.__name__, keywords


def _calls_before_they_were_saved(document: Document) -> list[tuple[str, Document]]:
    """Only of a plain fit do earlier releases' files tell every setting."""
    keywords = {name: document["settings"][name] for name in ("on", "noise", "default_priors")}
    return [("fit", keywords | {"seed": document["seed"]})] if document["method"] == "wald" else []


def _oldest_format(inference: Inference, model: Document) -> int:
    problem = inference.problem
    if isinstance(problem.data, Cohorts) and _needs_format_4(problem.data):
        return 4
    has_network = any(each.network for each in problem.model.arrays.values())
    if (
        isinstance(problem.data, Cohorts)
        or model["class"] in _MODELS_OF_FORMAT_3
        or inference.population
        or has_network
    ):
        return 3
    return 1 if inference.drift is None and not model_spec.needs_format_2(model) else 2


def _needs_format_4(cohorts: Cohorts) -> bool:
    """An earlier release would ignore these, and forecast wrongly."""
    triangle = cohorts.triangle
    return triangle.entry > 0 or triangle.is_snapshot or triangle.tiers is not None


def _encode_population(population: PopulationDraws) -> Arrays:
    design, hyperparameters, r_hat, ess = population
    return {
        "design": design.values,
        "units": design.units,
        **hyperparameters._asdict(),
        "r_hat": r_hat,
        "ess": ess,
    }


def _decode_population(terms: list[str], arrays: Arrays) -> PopulationDraws:
    design = Design(tuple(terms), arrays["design"], arrays["units"])
    return PopulationDraws(
        design, Hyperparameters(arrays["effects"], arrays["deviations"]), arrays["r_hat"], arrays["ess"]
    )
