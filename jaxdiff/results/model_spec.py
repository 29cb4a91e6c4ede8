"""A model, with its options and priors, as JSON. Reading it back runs no code from the file."""

from typing import Any

import jax
import numpy as np

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.base import Model, arguments_of
from jaxdiff.models.catalogue import CLASSES
from jaxdiff.models.driven import Driven, Log, Spend, Term
from jaxdiff.models.parameters import Between, is_distribution

_TERMS = {kind.__name__: kind for kind in (Term, Log, Spend)}


def encode(model: Model) -> dict[str, Any]:
    if type(model) is Driven:
        return _encode_driven(model)
    name = type(model).__name__
    built_in = CLASSES.get(name) is type(model)
    # A built-in model takes any sequence. A user's own may rely on having an array or a tuple.
    encoded = _encode if built_in else _encode_option
    return {
        "class": name,
        "built_in": built_in,
        "options": {key: encoded(value) for key, value in model.options.items()},
        "settings": {key: _encode_setting(key, value) for key, value in model.settings.items()},
    }


def _encode_driven(model: Driven) -> dict[str, Any]:
    return {
        "class": "Driven",
        "model": encode(model.model),
        "drivers": {
            key: [[type(term).__name__, term.name] for term in terms] for key, terms in model.drivers.items()
        },
        "shared": list(model.shared),
        "settings": {key: _encode_setting(key, value) for key, value in model.settings.items()},
    }


def needs_format_2(stored: Any) -> bool:
    """Whether an encoded model holds anything that the first release could not read."""
    if isinstance(stored, dict):
        return bool(stored.keys() & {"array", "tuple", "support"}) or any(
            map(needs_format_2, stored.values())
        )
    return isinstance(stored, list) and any(map(needs_format_2, stored))


def decode(stored: dict[str, Any], own: Model | type[Model] | None) -> Model:
    name = stored["class"]
    settings = {key: _decode(value) for key, value in stored["settings"].items()}
    if "drivers" in stored:
        inner = own.model if isinstance(own, Driven) else None if own is Driven else own
        drivers = {
            key: [_TERMS[kind](name) for kind, name in terms] for key, terms in stored["drivers"].items()
        }
        model = decode(stored["model"], inner)
        of_model = {key: settings.pop(key) for key in model.parameters if key in settings}
        return Driven(model.with_settings(model.settings | of_model), drivers, stored["shared"], **settings)
    if own is None and not stored["built_in"]:
        raise JaxdiffError(f"The fit uses your own model {name}. Pass its class: load(path, model={name}).")
    cls = CLASSES[name] if own is None else own if isinstance(own, type) else type(own)
    if cls.__name__ != name:
        raise JaxdiffError(f"The fit was saved with the model {name}, not {cls.__name__}. Pass that class.")
    options = {key: _decode(value) for key, value in stored["options"].items()}
    if isinstance(own, Model) and not stored["built_in"]:
        saved = {key: value for key, value in options.items() if not _lost(value)}
        changed = {
            key: value for key, value in saved.items() if _encode(value) != _encode(own.options.get(key))
        }
        return (
            own.with_settings({}).replace(**changed, **settings) if changed else own.with_settings(settings)
        )
    required = [
        each.name
        for each in arguments_of(cls).values()
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD
    ]
    if any(map(_lost, options.values())) or not set(required) <= set(options):
        raise JaxdiffError(
            f"{name} has options that cannot be saved. Pass an instance: load(path, model={name}(...))."
        )
    return cls(**options, **settings)


_UNSAVED = object()


def _lost(value: Any) -> bool:
    return any(leaf is _UNSAVED for leaf in jax.tree.leaves(value))


def _encode_option(value: Any) -> Any:
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "fiubU":
        return {"array": value.tolist()}
    if isinstance(value, list) or type(value) is tuple:
        parts = list(map(_encode_option, value))
        return parts if isinstance(value, list) else {"tuple": parts}
    if isinstance(value, dict) and all(isinstance(key, str | int | float) for key in value):
        return {"mapping": [[key, _encode_option(each)] for key, each in value.items()]}
    return {"unsaved": type(value).__name__} if isinstance(value, tuple | dict) else _encode(value)


def _encode_setting(name: str, setting: Any) -> Any:
    """A prior is read back at once, so that a file that could not be loaded is never written."""
    encoded = _encode(setting)
    try:
        decoded = _decode(encoded)
        for before, after in zip(
            *(jax.tree.leaves(each, is_leaf=is_distribution) for each in (setting, decoded))
        ):
            if is_distribution(before):
                with jax.enable_x64(True):
                    inside = before.support.feasible_like(np.zeros(()))
                    np.testing.assert_allclose(after.log_prob(inside), before.log_prob(inside), rtol=1e-5)
    except Exception:  # NumPyro's constructors fail in many ways
        raise JaxdiffError(
            f"The prior of {name} cannot be saved. Use Between or one of NumPyro's standard distributions."
        ) from None
    return encoded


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
    if type(value).__module__ == "numpyro.distributions.constraints":
        return {"support": [_encode(getattr(value, end, None)) for end in ("lower_bound", "upper_bound")]}
    if is_distribution(value) or (type(value).__module__ == "numpyro.distributions.transforms"):
        return _encode_numpyro(value)
    return {"unsaved": type(value).__name__}


def _encode_numpyro(value: Any) -> dict[str, Any]:
    cls = type(value)
    wanted = [name for name in arguments_of(cls.__init__) if name not in ("self", "validate_args", "domain")]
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
    if "array" in value:
        return np.array(value["array"])
    if "tuple" in value:
        return tuple(map(_decode, value["tuple"]))
    if "unsaved" in value:
        return _UNSAVED
    from numpyro import distributions

    if "support" in value:
        (lower, upper) = value["support"]
        limits = distributions.constraints
        if lower is None:
            return limits.real if upper is None else limits.less_than(upper)
        return limits.greater_than(lower) if upper is None else limits.interval(lower, upper)
    cls = getattr(distributions, value["numpyro"], None) or getattr(
        distributions.transforms, value["numpyro"]
    )
    if not (
        isinstance(cls, type)
        and issubclass(cls, distributions.Distribution | distributions.transforms.Transform)
    ):
        raise ValueError(f"{value['numpyro']} is not a distribution")
    with jax.enable_x64(True):
        return cls(**{name: _as_argument(name, _decode(each)) for name, each in value["arguments"].items()})


def _as_argument(name: str, value: Any) -> Any:
    if isinstance(value, list) and name.endswith("shape"):
        return tuple(value)
    numeric = isinstance(value, list) and all(
        isinstance(leaf, int | float) for leaf in jax.tree.leaves(value)
    )
    return np.array(value) if numeric else value
