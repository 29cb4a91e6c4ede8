"""What a saved fit holds of cohorts, beyond their retention curves."""

from dataclasses import asdict
from typing import Any

from jaxdiff.data.clock import Clock
from jaxdiff.data.cohorts.container import Cohorts, Tiers, Triangle

_ARRAYS = ("active", "brief", "now")


def needs_format_4(cohorts: Cohorts) -> bool:
    """An earlier release would ignore these, and forecast wrongly."""
    triangle = cohorts.triangle
    return triangle.entry > 0 or triangle.is_snapshot or triangle.tiers is not None


def encode(cohorts: Cohorts) -> tuple[dict[str, Any], dict[str, Any]]:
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


def decode(document: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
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
