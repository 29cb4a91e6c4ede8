"""The forecasts that lie between a saved one and its update, each of which isolates one cause of change."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxdiff.data.container import Data
from jaxdiff.errors import JaxdiffError, held_warnings
from jaxdiff.results.adjustments import Adjustment, adjusted_bands, can_be_taken_out_of, taken_out
from jaxdiff.results.paths import Bands, Paths
from jaxdiff.results.updates.changes import Version, Versions
from jaxdiff.results.updates.new_data import Differences, as_known_then, names_of, steps_elapsed
from jaxdiff.results.updates.request import Request, moved_on


class Issued(NamedTuple):
    request: Request
    paths: Paths
    bands: Bands  # with the adjustments
    adjustments: Sequence[Adjustment]

    def version(self, data: Data, bands: Bands) -> Version:
        """Other bands, made from `data` with the adjustments taken out, as this forecast would show them."""
        names = names_of(data)
        rows = names_of(self.paths.data).get_indexer(names)
        limits = self.paths.floor_and_cap

        def floor_and_cap(series: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert limits is not None
            return limits(rows[series], times)

        shown = data if can_be_taken_out_of(data) else self.paths.data.take(rows)
        has_forecast = ~np.isnan(self.bands.times[rows, :1])
        bands = bands._replace(times=np.where(has_forecast, bands.times, np.nan))
        return Version(names, adjusted_bands(self.adjustments, shown, limits and floor_and_cap, bands))


def versions_between(
    saved: Issued, updated: Issued, differences: Differences, has_new_settings: bool
) -> Versions:
    old = saved.request
    new = updated.request
    old_names = names_of(old.data)
    vanished = set(old_names[differences.vanished])
    final = Version(names_of(new.data), updated.bands)

    def with_old_settings(data: Data, like: Issued) -> Version | None:
        """None if they no longer suit the data, as when a cap has been passed."""
        settings = moved_on(old.settings, steps_elapsed(old.data, data), old.horizon, vanished)
        with suppress(JaxdiffError), held_warnings():
            plain = taken_out(like.adjustments, data) if can_be_taken_out_of(data) else data
            return like.version(data, old.bands_for(plain, old.horizon, settings))
        return None

    if any(each.has_begun(saved.paths.data) for each in saved.adjustments):
        remade = with_old_settings(old.data, saved)
    else:
        remade = saved.version(old.data, old.bands)
    revised = None
    if differences.revised.any():
        revised = with_old_settings(as_known_then(old.data, new.data, differences.saved_rows), saved)
    observed = None
    if differences.added.any() and (has_new_settings or old.with_same_panel is not None):
        observed = with_old_settings(new.data, updated)
    return Versions(Version(old_names, saved.bands), remade, revised, observed or final, final)
