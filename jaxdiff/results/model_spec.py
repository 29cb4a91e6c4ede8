"""A model, with its options and priors, as JSON. Reading it back runs no code from the file."""

import inspect
from typing import Any

import jax
import numpy as np

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model, is_distribution
from jaxdiff.models.catalogue import CLASSES
from jaxdiff.models.parameters import Between


def encode(model: Model) -> dict[str, Any]:
    name = type(model).__name__
    return {
        "class": name,
        "built_in": CLASSES.get(name) is type(model),
        "options": {key: _encode(value) for key, value in model.options.items()},
        "settings": {key: _encode(value) for key, value in model.settings.items()},
    }


def decode(stored: dict[str, Any], own: Model | type[Model] | None) -> Model:
    name, settings = stored["class"], {key: _decode(value) for key, value in stored["settings"].items()}
    if own is None and not stored["built_in"]:
        raise JaxdiffError(f"The fit uses your own model {name}. Pass its class: load(path, model={name}).")
    cls = CLASSES[name] if own is None else own if isinstance(own, type) else type(own)
    if cls.__name__ != name:
        raise JaxdiffError(f"The fit was saved with the model {name}, not {cls.__name__}. Pass that class.")
    options = {key: _decode(value) for key, value in stored["options"].items()}
    if isinstance(own, Model) and not stored["built_in"]:
        options = own.options | {key: value for key, value in options.items() if value is not _UNSAVED}
    if any(value is _UNSAVED for value in options.values()):
        raise JaxdiffError(
            f"{name} has options that cannot be saved. Pass an instance: load(path, model={name}(...))."
        )
    return cls(**options, **settings)


_UNSAVED = object()


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_encode(each) for each in value]
    if isinstance(value, dict):
        return {"mapping": [[str(key), _encode(each)] for key, each in value.items()]}
    if isinstance(value, Between):
        return {"between": [float(value.lo), float(value.hi)]}
    if is_distribution(value) or (type(value).__module__ == "numpyro.distributions.transforms"):
        return _encode_numpyro(value)
    return {"unsaved": type(value).__name__}


def _encode_numpyro(value: Any) -> dict[str, Any]:
    cls = type(value)
    wanted = [
        name
        for name in inspect.signature(cls.__init__).parameters
        if name not in ("self", "validate_args", "domain")
    ]
    if not cls.__module__.startswith("numpyro.distributions") or not all(
        hasattr(value, name) for name in wanted
    ):
        raise JaxdiffError(
            f"A {cls.__name__} prior cannot be saved. Use Between or one of NumPyro's standard distributions."
        )
    arguments = {name: _encode(getattr(value, name)) for name in wanted}
    if any(isinstance(each, dict) and "unsaved" in each for each in arguments.values()):
        raise JaxdiffError(
            f"A {cls.__name__} prior cannot be saved. Use Between or one of NumPyro's standard distributions."
        )
    return {"numpyro": cls.__name__, "arguments": arguments}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(each) for each in value]
    if not isinstance(value, dict):
        return value
    if "mapping" in value:
        return {key: _decode(each) for key, each in value["mapping"]}
    if "between" in value:
        return Between(*value["between"])
    if "unsaved" in value:
        return _UNSAVED
    from numpyro import distributions

    cls = getattr(distributions, value["numpyro"], None) or getattr(
        distributions.transforms, value["numpyro"]
    )
    if not (
        isinstance(cls, type)
        and issubclass(cls, distributions.Distribution | distributions.transforms.Transform)
    ):
        raise ValueError(f"{value['numpyro']} is not a distribution")
    with jax.enable_x64(True):
        return cls(**{name: _decode(each) for name, each in value["arguments"].items()})
