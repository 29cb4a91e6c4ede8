"""Data for tests, and formulas written without the package."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdiff as jd
from training.corpus import DATA

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "tests" / "fixtures" / "inputs"


def reference(name, folder="reference"):
    path = DATA / folder / name
    if not path.exists():
        pytest.skip(f"{name} is not redistributable; set JAXDIFF_DATA to a folder that holds {folder}/")
    return path


def bass(t, m=100.0, p=0.01, q=0.3):
    decay = np.exp(-(p + q) * np.asarray(t, float))
    return m * (1 - decay) / (1 + q / p * decay)


def series(values, kind="cumulative", times=None, **options):
    times = np.arange(1, len(values) + 1) if times is None else times
    return jd.read(
        pd.DataFrame({"time": times, "value": values}), time="time", value="value", kind=kind, **options
    )


def panel(named, kind="cumulative", times=None, **options):
    frames = [
        pd.DataFrame(
            {
                "series": name,
                "time": np.arange(1, len(values) + 1) if times is None else times,
                "value": values,
            }
        )
        for name, values in (named.items() if isinstance(named, dict) else enumerate(named))
    ]
    return jd.read(pd.concat(frames), time="time", value="value", by="series", kind=kind, **options)


def noisy_sales(points=24, noise=0.3, seed=0, **params):
    return np.diff(bass(np.arange(points + 1), **params)) + noise * np.random.default_rng(
        seed
    ).standard_normal(points)


def noisy_totals(count, points=20, seed=0):
    rng = np.random.default_rng(seed)
    curves = [
        bass(np.arange(points + 1), 100 * rng.lognormal(), 0.01, rng.uniform(0.2, 0.5)) for _ in range(count)
    ]
    return np.cumsum(np.diff(curves) * rng.lognormal(0, 0.1, (count, points)), axis=1)


class Fatigue(jd.Model):
    """A user's own model: word of mouth fades, and users leave."""

    parameters = {"m": jd.Size(), "p": jd.Rate(typical=0.1), "q": jd.Rate(), "leave": jd.Rate(typical=0.5)}

    def initial(self, par):
        return {"ever": 0.0, "active": 0.0}

    def field(self, t, state, par):
        joining = (par.p + par.q * state["active"]) * (1 - state["ever"])
        return {"ever": joining, "active": joining - par.leave * state["active"]}

    def outputs(self, t, state, par):
        return {"adopters": par.m * state["ever"], "active": par.m * state["active"]}


class Groups(jd.Model):
    """An array state, an array option and an array parameter."""

    parameters = {"m": jd.Size(), "p": jd.Rate(typical=0.1), "q": jd.Rate(shape=("young", "old"))}

    def __init__(self, contact, **settings):
        self.contact = contact
        super().__init__(**settings)

    def initial(self, par):
        return jnp.zeros(2)

    def field(self, t, state, par):
        return (par.p + par.q * (self.contact @ state)) * (1 - state)

    def outputs(self, t, state, par):
        return {"adopters": par.m * state.mean(), "active": par.m * state[0] / 2, "share": state}


class Lagged(jd.Model):
    """Bass, seen through a reporting lag so short that the field is stiff."""

    parameters = {**jd.Bass.parameters, "k": jd.Rate()}

    def initial(self, par):
        return 0.0, 0.0

    def field(self, t, state, par):
        return (par.p + par.q * state[1]) * (1 - state[0]), par.k * (state[0] - state[1])

    def outputs(self, t, state, par):
        return {"adopters": par.m * state[1]}
