"""`check_model`: the checks that every built-in model passes, for a model of your own."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdiff.data.container import Data
from jaxdiff.data.reading import read
from jaxdiff.dynamics.pure import solve
from jaxdiff.errors import held_warnings, listing
from jaxdiff.estimation.fitting import fit
from jaxdiff.models.base import Model, require_model, require_parameters
from jaxdiff.models.parameters import Size
from jaxdiff.numerics import ROUNDING_ERROR, TINY
from jaxdiff.results import storage
from jaxdiff.results.fit import Fit
from jaxdiff.results.simulation import simulate

_USUAL_TIMES = np.arange(1.0, 31)
_SAME_CURVE = 1e-5
_SAME_SLOPE = 1e-3
_SAME_PARAMETER = 0.01
_NUDGE = 1e-5
_OTHER_UNIT = 1e6
_OTHER_ORIGIN = 1997
Verdict = tuple[bool, str]
_NEGLIGIBLE_SLOPE = 0.01  # of the curve's size


def check_model(
    model: Model, params: Mapping[str, Any], times: Any = None, *, covariates: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Test a model of your own at some sensible parameters, before you trust its fits.

    Args:
        model: The model to test.
        params: A value for each parameter, as for `simulate`.
        times: Times after launch that show the whole curve; by default 1 to 30.
        covariates: A value of each covariate for each time.

    Returns:
        A row for each check, with whether it `passed` and a `finding` in words.

    Examples:
        >>> bool(jd.check_model(jd.Bass(), {"m": 100, "p": 0.01, "q": 0.3}).passed.all())
        True
    """
    trial = _Trial(
        require_model(model), params, _USUAL_TIMES if times is None else np.asarray(times, float), covariates
    )
    checks: dict[str, Callable[[], Verdict]] = {
        "solves": trial.solves,
        "formula agrees with field": trial.formula,
        "users are plausible": trial.plausible,
        "derivatives are right": trial.derivatives,
        "parameters are recovered": trial.recovered,
        "units do not matter": trial.units,
        "saves and loads": trial.saves,
    }
    rows = {}
    for name, check in checks.items():
        try:
            with held_warnings():
                rows[name] = check()
        except Exception as error:  # whatever the user's code raises is the finding
            rows[name] = False, f"{type(error).__name__}: {str(error).strip().splitlines()[0]}"
        if not rows["solves"][0]:
            break
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="check"), ["passed", "finding"])


@dataclass(frozen=True, eq=False)
class _Trial:
    model: Model
    params: Mapping[str, Any]
    times: np.ndarray
    covariates: Mapping[str, Any] | None

    def curves(self, changes: Mapping[str, Any] | None = None, closed_form: bool = True) -> pd.DataFrame:
        params = self.truth | dict(changes or {})
        return simulate(self.model, params, self.times, closed_form=closed_form, covariates=self.covariates)

    @cached_property
    def truth(self) -> dict[str, Any]:
        entry = {"entry": self.params["entry"]} if "entry" in self.params else {}
        return require_parameters(self.model, self.params) | entry

    @cached_property
    def fitted(self) -> Fit:
        return fit(self.model, self.data(1, 0))

    @cached_property
    def free(self) -> list[str]:
        return [
            name
            for name, each in self.model.parameters.items()
            if each.default is None and not isinstance(self.model.settings.get(name), float)
        ]

    def data(self, unit: float, origin: float) -> Data:
        curves = self.curves()
        suffixes = (
            [name.removeprefix("active") for name in curves if name.startswith("active_")]
            if self.model.joint
            else [""]
        )
        frames = [
            pd.DataFrame(
                {"series": suffix or "curve", "time": origin + self.times, **(self.covariates or {})}
            ).assign(**{name: unit * curves[name + suffix].to_numpy() for name in ("adopters", "active")})
            for suffix in suffixes
        ]
        launches = origin + np.broadcast_to(self.truth.get("entry", 0.0), len(suffixes))
        both = {"adopters": "adopters", "active": "active"}
        values: Any = (
            {"value": "active", "kind": "active"}
            if curves.active.equals(curves.adopters)
            else {"value": both}
        )
        launch = {suffix or "curve": when for suffix, when in zip(suffixes, launches)}
        return read(
            pd.concat(frames),
            time="time",
            by="series",
            launch=launch,
            covariates=list(self.covariates or ()),
            **values,
        )

    def solves(self) -> Verdict:
        return True, f"The outputs are {listing(self.curves().columns, 6)}."

    def formula(self) -> Verdict:
        if type(self.model).closed_form is Model.closed_form or type(self.model).field is Model.field:
            return True, "There is only one of the two."
        by_formula = self.curves()
        integrated = self.curves(closed_form=False)
        gaps = (by_formula - integrated).abs().max() / integrated.abs().max().clip(TINY)
        return bool(gaps.max() < _SAME_CURVE), f"They differ by up to {gaps.max():.1e} of {gaps.idxmax()}."

    def plausible(self) -> Verdict:
        curves = self.curves()
        slack = _SAME_CURVE * curves.adopters.abs().max()
        faults = {
            "are negative": curves.active < -slack,
            "exceed the adopters": curves.active > curves.adopters + slack,
        }
        for fault, when in faults.items():
            if when.any():
                return False, f"Active users {fault} at time {when.idxmax():g}."
        return bool(curves.adopters.max() > 0), f"Active users reach {curves.active.max():.4g}."

    def derivatives(self) -> Verdict:
        def total(values: dict[str, Any]) -> Any:
            outputs = solve(self.model, self.truth | values, self.times, covariates=self.covariates)
            return outputs["active"].sum()

        with jax.enable_x64(True):
            start = {name: jnp.asarray(self.truth[name], float) for name in self.free}
            slopes = jax.tree.map(np.asarray, jax.jit(jax.jacfwd(total))(start))
        size = self.curves().active.abs().sum()
        wrong = []
        for name in self.free:
            value = np.asarray(self.truth[name], float)
            up = self.curves({name: value * (1 + _NUDGE)}).active.sum()
            down = self.curves({name: value * (1 - _NUDGE)}).active.sum()
            expected = (up - down) / (2 * _NUDGE)
            miss = abs((slopes[name] * value).sum() - expected)
            if not miss <= _SAME_SLOPE * (abs(expected) + _NEGLIGIBLE_SLOPE * size):
                wrong.append(name)
        if wrong:
            return (
                False,
                f"Autodiff and differences disagree for {listing(wrong)}. Look for a root or log of zero, "
                f"or a jump that `jumps` does not name.",
            )
        return True, "Autodiff agrees with finite differences."

    def recovered(self) -> Verdict:
        found = self.fitted.params
        missed = [
            name
            for name in self.free
            if not np.allclose(found[name], self.truth[name], rtol=_SAME_PARAMETER, atol=ROUNDING_ERROR)
        ]
        if missed:
            reason = self.fitted.stats.message.iloc[0]
            return False, f"A fit to the model's own curve misses {listing(missed)}. {reason}".strip()
        return True, "A fit to the model's own curve finds them within 1%."

    def units(self) -> Verdict:
        sizes = {
            name: _OTHER_UNIT * value
            for name, value in self.model.settings.items()
            if isinstance(self.model.parameters[name], Size) and isinstance(value, float)
        }
        other = fit(
            self.model.with_settings(self.model.settings | sizes), self.data(_OTHER_UNIT, _OTHER_ORIGIN)
        )
        plain = self.fitted.fitted.fitted
        if (other.fitted.fitted / _OTHER_UNIT - plain).abs().max() < _SAME_SLOPE * plain.abs().max():
            return True, "Values a million times larger, in other years, give the same curve."
        return (
            False,
            "Values a million times larger give another curve. Declare each number of people as a Size.",
        )

    def saves(self) -> Verdict:
        with tempfile.TemporaryDirectory() as folder:
            self.fitted.save(Path(folder) / "fit")
            loaded = Fit(storage.load(Path(folder) / "fit", self.model, estimators={}))
            same = loaded.curves().equals(self.fitted.curves())
        return same, f"A saved fit gives {'the same' if same else 'other'} curves."
