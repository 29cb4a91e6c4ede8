"""The saved fit: a zip of one JSON document and NumPy arrays. docs/saved-fits.md defines the format."""

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from jaxdiff import limits
from jaxdiff.atomic import replacing
from jaxdiff.data.clock import Clock
from jaxdiff.data.cohorts.container import Cohorts, Tiers, Triangle
from jaxdiff.data.container import Covariates, Data
from jaxdiff.data.journal import Doubt
from jaxdiff.dynamics.priors import Design, Hyperparameters
from jaxdiff.dynamics.problem import pose
from jaxdiff.dynamics.state_space import Origin
from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model
from jaxdiff.notes import Note, as_note
from jaxdiff.results import model_spec
from jaxdiff.results.inference import Draws, Drift, Estimate, Inference, PopulationDraws

FORMAT = 4
_DOCUMENT = "fit.json"
_DATA_ARRAYS = ("times", "values", "steps", "launches")
_MODELS_OF_FORMAT_3 = ("Driven", "Retention")
_TEXTS = ("status", "message")
_MOST_BYTES = 3 * 8 * limits.RESULT_VALUES  # the largest draws in float64, and twice as much for the rest

_ARRAYS = ("active", "brief", "now")


def save(inference: Inference, path: str | os.PathLike) -> None:
    problem = inference.problem
    data = inference.problem.data
    if (
        data.path
        and Path(path).expanduser().exists()
        and data.path.exists()
        and data.path.samefile(Path(path).expanduser())
    ):
        raise JaxdiffError(
            f"{str(path)!r} is the file that the data came from. Save the fit under another name."
        )
    model = model_spec.encode(problem.model)
    document = {
        # Earlier releases can still open a fit that needs nothing new.
        "format": _oldest_format(inference, model),
        "model": model,
        "slots": [[slot.name, slot.member] for slot in problem.spec.slots],
        "settings": problem.settings,
        "method": inference.method,
        "seed": inference.seed,
        "chains": inference.chains,
        "percent": data.percent,
        "percentages": None if data.percentages is None else data.percentages.tolist(),
        "recipe": data.recipe,
        "doubts": data.doubts,
        "notes": [as_note(note).to_json() for note in data.notes],
        "kind_is_guessed": data.kind_is_guessed,
        "attributes": {name: list(map(_plain, column)) for name, column in data.attributes.items()},
        "data": {
            "names": list(map(_plain, data.names)),
            "faults": list(data.faults),
            "clock": asdict(data.clock),
            "covariates": data.covariates and data.covariates.names,
            **{name: getattr(data, name) for name in ("kind", "estimate_launch", "label", "source", "notes")},
        },
        **{name: list(getattr(inference.estimate, name)) for name in _TEXTS},
    }
    arrays = {f"data/{name}": getattr(data, name) for name in _DATA_ARRAYS}
    for name in ("covariates", "caps", "floors"):
        if columns := getattr(data, name):
            arrays |= {f"{name}/times": columns.times, f"{name}/values": columns.values}
    arrays |= {
        f"estimate/{name}": array
        for name, array in inference.estimate._asdict().items()
        if name not in _TEXTS
    }
    arrays["estimate/fitted"] = inference.estimate.fitted[..., : max(problem.seen.lengths.max(), 1)]
    if isinstance(data, Cohorts):
        document["cohorts"], of_cohorts = _encode_cohorts(data)
        arrays |= of_cohorts
    if inference.draws is not None:
        arrays |= {
            f"draws/{name}": array for name, array in inference.draws._asdict().items() if array is not None
        }
    if inference.population is not None:
        document["population"], of_population = _encode_population(inference.population)
        arrays |= of_population
    if inference.drift is not None:
        document["drifting"] = inference.drifting
        arrays |= {f"origins/{name}": array for name, array in inference.drift.origins._asdict().items()}
        arrays |= {f"drift/{name}": getattr(inference.drift, name) for name in ("z", "errors")}
        arrays |= {f"outputs/{name}": array for name, array in inference.drift.outputs.items()}
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, json.dumps(document, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def load(path: str | os.PathLike, model: Model | type[Model] | None) -> Inference:
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.at_most(
                unpacked,
                _MOST_BYTES,
                "bytes in a saved fit",
                "It is not one that jaxdiff wrote.",
            )
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT:
                raise JaxdiffError(
                    f"{str(path)!r} has format {document['format']}, which is newer than this jaxdiff reads "
                    f"({FORMAT}). Upgrade jaxdiff."
                )
            arrays = {
                name[:-4]: _array(archive, name) for name in archive.namelist() if name.endswith(".npy")
            }
        return _rebuild(document, arrays, model)
    except JaxdiffError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise JaxdiffError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise JaxdiffError(
            f"{str(path)!r} is damaged or is not a saved fit ({error}). Restore it or fit again."
        ) from None


def _oldest_format(inference: Inference, model: dict[str, Any]) -> int:
    if isinstance(inference.problem.data, Cohorts) and _needs_format_4(inference.problem.data):
        return 4
    problem = inference.problem
    has_network = any(each.network for each in problem.model.arrays.values())
    if (
        isinstance(problem.data, Cohorts)
        or model["class"] in _MODELS_OF_FORMAT_3
        or inference.population
        or has_network
    ):
        return 3
    return 1 if inference.drift is None and not model_spec.needs_format_2(model) else 2


def _plain(label: Any) -> Any:
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        content = member.read()  # reading to the end verifies the checksum
    if dtype.kind not in "fib" or math.prod(shape) * dtype.itemsize != len(content):
        raise ValueError(f"{name} is not a whole numeric array")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C").copy()


def _rebuild(
    document: dict[str, Any], arrays: dict[str, np.ndarray], own: Model | type[Model] | None
) -> Inference:
    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    fields = document["data"]
    fields |= {name: np.array(fields[name], object) for name in ("names", "faults")}
    fields |= {"clock": Clock(**fields["clock"]), "notes": tuple(fields["notes"])}
    percentages = document.get("percentages") or [document.get("percent", False)] * len(fields["names"])
    fields["percentages"] = np.array(percentages, bool) if any(percentages) else None
    fields["kind_is_guessed"] = document.get("kind_is_guessed", False)
    if "notes" in document:
        fields["notes"] = tuple(map(Note.from_json, document["notes"]))
    fields["recipe"] = document.get("recipe", {})
    fields["doubts"] = tuple(Doubt(text, tuple(remedies)) for text, remedies in document.get("doubts", ()))
    fields["attributes"] = {
        name: np.array(each, object) for name, each in document.get("attributes", {}).items()
    }
    for limit in ("cap", "floor"):
        if column := group(f"{limit}s/"):
            fields[f"{limit}s"] = Covariates((limit,), **column)
    if fields["covariates"]:
        fields["covariates"] = Covariates(tuple(fields["covariates"]), **group("covariates/"))
    model = model_spec.decode(document["model"], own)
    fields |= group("data/")
    if "cohorts" in document:
        data: Data = Cohorts(**fields, **_decode_cohorts(document["cohorts"], group("cohorts/")))
    else:
        data = Data(**fields)
    problem = pose(model, data, **document["settings"])
    if [[slot.name, slot.member] for slot in problem.spec.slots] != document["slots"]:
        raise JaxdiffError(
            f"{model.name} does not have the parameters that this fit was saved with. Pass the same model."
        )

    stored = group("estimate/")
    padding = problem.rows.target.shape[-1] - stored["fitted"].shape[-1]
    stored["fitted"] = np.pad(stored["fitted"], ((0, 0), (0, 0), (0, padding)), "edge")
    estimate = Estimate(**stored, **{name: np.array(document[name], object) for name in _TEXTS})
    draws = Draws(**group("draws/")) if document["method"] not in ("wald", "regression") else None
    if estimate.values.shape != problem.rows.offset.shape or any(
        len(array) != len(problem.faults) for array in estimate
    ):
        raise ValueError("its arrays do not match its data")
    drifting = tuple(document.get("drifting", ()))
    drift = (
        Drift(Origin(**group("origins/")), **group("drift/"), outputs=group("outputs/")) if drifting else None
    )
    terms = document.get("population")
    population = terms and _decode_population(terms, group("population/"))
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
    )


# What a saved fit holds of cohorts, beyond their retention curves.


def _needs_format_4(cohorts: Cohorts) -> bool:
    """An earlier release would ignore these, and forecast wrongly."""
    triangle = cohorts.triangle
    return triangle.entry > 0 or triangle.is_snapshot or triangle.tiers is not None


def _encode_cohorts(cohorts: Cohorts) -> tuple[dict[str, Any], dict[str, Any]]:
    """The part of the JSON document, and the arrays."""
    triangle = cohorts.triangle
    document = {
        "calendar": asdict(triangle.calendar),
        "first": float(triangle.first),
        "step": float(triangle.step),
        "is_aligned": triangle.is_aligned,
        "sizes_are_known": cohorts.sizes_are_known,
        "entry": triangle.entry,
        "is_snapshot": triangle.is_snapshot,
    }
    arrays = {f"cohorts/{name}": getattr(triangle, name) for name in _ARRAYS}
    if triangle.tiers is not None:
        arrays |= {f"cohorts/tiers/{name}": array for name, array in triangle.tiers._asdict().items()}
    return document, arrays | {"cohorts/at_risk": cohorts.at_risk}


def _decode_cohorts(document: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Cohorts`."""
    triangle = Triangle(
        **{name: arrays[name] for name in _ARRAYS},
        **{name: document[name] for name in ("first", "step", "is_aligned")},
        calendar=Clock(**document["calendar"]),
        entry=document.get("entry", 0),
        is_snapshot=document.get("is_snapshot", False),
        tiers=Tiers(*(arrays[f"tiers/{name}"] for name in Tiers._fields))
        if "tiers/joined" in arrays
        else None,
    )
    return {
        "triangle": triangle,
        "at_risk": arrays["at_risk"],
        "sizes_are_known": document["sizes_are_known"],
    }


# A pooled posterior's population, as a list of terms and some arrays.


def _encode_population(population: PopulationDraws) -> tuple[tuple[str, ...], dict[str, np.ndarray]]:
    design, hyperparameters, r_hat, ess = population
    arrays = {
        "design": design.values,
        "units": design.units,
        **hyperparameters._asdict(),
        "r_hat": r_hat,
        "ess": ess,
    }
    return design.terms, {f"population/{name}": array for name, array in arrays.items()}


def _decode_population(terms: list[str], arrays: dict[str, np.ndarray]) -> PopulationDraws:
    design = Design(tuple(terms), arrays["design"], arrays["units"])
    return PopulationDraws(
        design, Hyperparameters(arrays["effects"], arrays["deviations"]), arrays["r_hat"], arrays["ess"]
    )
