"""The forecasts that lie between a saved one and its update, each of which isolates one cause of change."""

from collections.abc import Sequence
from contextlib import suppress

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, held_warnings
from jaxdiff.results.adjustments import Adjustment, adjusted_bands
from jaxdiff.results.paths import Bands, Paths
from jaxdiff.results.updates.changes import Version, Versions
from jaxdiff.results.updates.new_data import Differences, as_known_then, names_of, steps_elapsed
from jaxdiff.results.updates.request import Request, moved_on

Issued = tuple[Request, Paths, Bands, Sequence[Adjustment]]  # the bands are adjusted


def versions_between(
    saved: Issued, updated: Issued, differences: Differences, has_new_settings: bool
) -> Versions:
    old, old_paths, old_bands, old_adjustments = saved
    new, new_paths, new_bands, new_adjustments = updated
    old_names = names_of(old.data)
    names = names_of(new.data)
    vanished = set(old_names[differences.vanished])

    def with_old_settings(data: Data) -> Bands | None:
        """None if they no longer suit the data, as when a cap has been passed."""
        settings = moved_on(old.settings, steps_elapsed(old.data, data), old.horizon, vanished)
        with suppress(JaxdiffError), held_warnings():
            return old.bands_for(data, old.horizon, settings)
        return None

    revised = None
    if differences.revised.any():
        known = as_known_then(old.data, new.data, differences.saved_rows)
        if (bands := with_old_settings(known)) is not None:
            # In the saved order, so that the saved forecast's bounds apply.
            in_order = Bands.blank(len(old_names), old.horizon, ()).filled(
                old_names.get_indexer(names_of(known)), bands
            )
            revised = Version(old_names, adjusted_bands(old_adjustments, old_paths, in_order))

    observed = None
    if differences.added.any():
        differs_from_the_update = has_new_settings or old.with_same_panel is not None
        bands = with_old_settings(new.data) if differs_from_the_update else None
        observed = Version(names, adjusted_bands(new_adjustments, new_paths, bands or new.bands))

    remade = Version(old_names, adjusted_bands(old_adjustments, old_paths, old.bands))
    return Versions(Version(old_names, old_bands), remade, revised, observed, Version(names, new_bands))
