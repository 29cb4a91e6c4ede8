"""What researchers really write must give the right number, or an error."""

from collections import OrderedDict, namedtuple
from types import SimpleNamespace
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxdiff as jd
from tests.helpers import Groups, bass, series

if TYPE_CHECKING:
    from numbers import Real

TV = jd.datasets.load("televisions")
T = np.arange(1.0, 25)
BASS = {"m": 1000.0, "p": 0.01, "q": 0.4}
CONTACT = np.array([[0.8, 0.2], [0.3, 0.7]])
Pair = namedtuple("Pair", "S I")
Swapped = namedtuple("Swapped", "I S")


def epidemic(state, slopes):
    class Epidemic(jd.Model):
        parameters = {"m": jd.Size(), "b": jd.Rate(), "g": jd.Rate()}

        def initial(self, par):
            return state(0.99, 0.01)

        def parts(self, x):
            return (x["S"], x["I"]) if isinstance(x, dict) else x

        def field(self, t, x, par):
            s, i = self.parts(x)
            return slopes(-par.b * s * i, par.b * s * i - par.g * i)

        def outputs(self, t, x, par):
            return {"adopters": par.m * (1 - self.parts(x)[0])}

    return jd.simulate(Epidemic(), {"m": 1000, "b": 0.6, "g": 0.1}, [20]).adopters.item()


def named(s, i):
    return {"S": s, "I": i}


@pytest.mark.parametrize(
    ("state", "slopes"),
    [
        (named, lambda s, i: (s, i)),
        (named, lambda s, i: {"S": s, "dI": i}),
        (lambda s, i: (s, i), named),
        (Pair, lambda s, i: Swapped(i, s)),
        (named, lambda s, i: OrderedDict(S=s, I=i)),
    ],
)
def test_rates_that_could_be_swapped_are_refused(state, slopes):
    with pytest.raises(jd.JaxdiffError, match="could be swapped"):
        epidemic(state, slopes)


@pytest.mark.parametrize(
    ("state", "slopes"),
    [
        (lambda s, i: (s, i), lambda s, i: [s, i]),
        (Pair, lambda s, i: (s, i)),
        (named, lambda s, i: {"dS": s, "dI": i}),
    ],
)
def test_rates_that_cannot_be_swapped_keep_working(state, slopes):
    assert epidemic(state, slopes) == pytest.approx(977, abs=1)


def test_what_runs_is_the_model_as_it_is_now():
    notebook = SimpleNamespace(speed=1.0, weights=np.ones(2000))

    class Edited(jd.Model):
        parameters = jd.Bass.parameters
        reach = 1.0

        def closed_form(self, t, par):
            return self.reach * jnp.mean(notebook.weights) * jd.Bass().closed_form(notebook.speed * t, par)

    def at_ten():
        return jd.simulate(Edited(), BASS, [10]).adopters.item()

    data = series(bass(T, **BASS))
    assert at_ten() == pytest.approx(bass(10, **BASS))
    assert jd.fit(Edited(), data).params.m.item() == pytest.approx(1000)
    Edited.reach = 0.5
    assert at_ten() == pytest.approx(bass(10, **BASS) / 2)
    assert jd.fit(Edited(), data).params.m.item() == pytest.approx(2000)
    notebook.speed = 2.0
    assert at_ten() == pytest.approx(bass(20, **BASS) / 2)
    notebook.weights = np.where(np.arange(2000) == 1000, 2001.0, 1)
    assert at_ten() == pytest.approx(bass(20, **BASS))


def test_typical_values_and_bounds_are_honoured():
    class Bounded(jd.Bass):
        parameters = {
            **jd.Bass.parameters,
            "s": jd.Share(typical=0.9, spread=0.3),
            "e": jd.Effect(below=0),
            "a": jd.Shape(typical=4, below=5),
        }

    np.testing.assert_allclose(
        jd.prelaunch(Bounded(m=100)).params[["s", "e", "a"]], [[0.9, -1, 4]], rtol=0.06
    )
    with pytest.raises(jd.JaxdiffError, match="positive spread"):
        jd.Rate(typical=0)


def test_an_effect_below_zero_is_estimated():
    class Slowing(jd.Model):
        parameters = {**jd.Bass.parameters, "e": jd.Effect(below=0)}

        def closed_form(self, t, par):
            return jd.Bass().closed_form(jnp.minimum(t, 8) + jnp.exp(par.e) * jnp.maximum(t - 8, 0), par)

    data = series(jd.simulate(Slowing(), BASS | {"e": -0.7}, T).adopters.to_numpy())
    assert jd.fit(Slowing(), data).params.e.item() == pytest.approx(-0.7, rel=1e-4)


@pytest.mark.parametrize(
    "prior",
    [dist.Uniform(0, 1e9), dist.Uniform(0, 1e10), dist.ImproperUniform(dist.constraints.positive, (), ())],
)
def test_a_flat_prior_leaves_the_fit_where_it_was(prior):
    early = jd.datasets.load("televisions", end=1953)
    np.testing.assert_allclose(
        jd.fit(jd.Bass(m=prior), early).params, jd.fit(jd.Bass(), early).params, rtol=1e-3
    )


def test_an_output_for_each_group_gets_a_column_for_each():
    model = Groups(CONTACT)
    truth = BASS | {"q": [0.5, 0.2]}
    simulated = jd.simulate(model, truth, T)
    fitted = jd.fit(model.replace(**truth), series(simulated.adopters.to_numpy(), launch=0))
    assert "share" not in simulated
    assert simulated.share_1[8] > simulated.share_2[8]
    np.testing.assert_allclose(
        fitted.curves()[["share_1", "share_2"]], simulated[["share_1", "share_2"]], rtol=1e-4
    )
    assert "contact=[...]" in repr(fitted)
    assert len(fitted.forecast(2).to_frame()) == 2


def test_adopters_for_each_group_are_fitted_by_their_total():
    class Split(jd.Model):
        parameters = jd.Bass.parameters

        def closed_form(self, t, par):
            return jd.Bass().closed_form(t, par) * jnp.array([0.25, 0.75])

    last = jd.fit(Split(), series(bass(T, **BASS))).curves().iloc[-1]
    np.testing.assert_allclose(
        [last.adopters, last.adopters_2], np.multiply(bass(24, **BASS), [1, 0.75]), rtol=1e-5
    )


def test_array_parameters_have_labelled_elements():
    class Matrix(jd.Bass):
        parameters = {**jd.Bass.parameters, "c": jd.Rate(shape=(("a", "b"), 2))}

        def derived(self, par):
            return {"rows": par.c.sum(axis=1)}

    assert list(Matrix().parameters)[3:] == ["c[a,1]", "c[a,2]", "c[b,1]", "c[b,2]"]
    assert Matrix(c={("b", 1): 3}).settings == {"c[b,1]": 3}
    assert len(Matrix(c=jd.Between(1, 2)).settings) == 4
    fit = jd.fit(Matrix(c=np.array([[1, 2], [3, 4]])), TV)
    assert fit.derived().estimate.droplevel(0).to_dict() == {"rows_1": 3, "rows_2": 7}
    assert fit.params["c[b,1]"].item() == 3
    with pytest.raises(jd.JaxdiffError, match="c is an array"):
        Matrix(c=[1, 2, 3])


@pytest.mark.parametrize("jumps", [[5.0], 5, (5, 7.5)])
def test_jumps_may_be_any_sequence(jumps):
    class Halved(jd.Bass):
        def field(self, t, x, par):
            return jd.Bass.field(self, t, x, par) * jnp.where(t > 5, 0.5, 1)

        def jumps(self, par):
            return jumps

    curve = jd.fit(Halved(**BASS), series(bass(T, **BASS))).curves().adopters
    np.testing.assert_allclose(curve, bass(np.minimum(T, (T + 5) / 2), **BASS), rtol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jd.fit(jd.DampedTrend(), TV, noise="nonsense", optimizer=3),
        lambda: jd.backtest("damped-trend", TV, on="levels"),
        lambda: jd.cloglog_regression(
            pd.DataFrame({"susceptible": [20, 17], "infectious": [2, 5], "cases": [3, 5], "dt": 1}), m=1e6
        ),
        lambda: jd.read(TV.to_frame(), kind="new", sheet=2),
        lambda: jd.simulate(jd.Bass(), BASS | {"launch": 3}, T),
        lambda: jd.simulate(jd.Bass(), BASS, T, covariates={"price": T}),
    ],
)
def test_keywords_that_do_not_apply_are_warned_about(call):
    with pytest.warns(jd.JaxdiffWarning, match="no effect|not use"):
        call()


def test_the_public_check_passes_a_sound_model_and_names_faults():
    class WrongFormula(jd.Bass):
        def closed_form(self, t, par):
            return jd.Bass.closed_form(self, 1.1 * t, par)

    class Branching(jd.Model):
        parameters = jd.Bass.parameters

        def field(self, t, state, par):
            return par.p if t < 3 else par.q

    assert jd.check_model(jd.Bass(), BASS).passed.tolist() == [True] * 7
    assert jd.check_model(WrongFormula(), BASS).query("not passed").index.tolist() == [
        "formula agrees with field"
    ]
    assert not jd.check_model(Branching(), BASS).passed.solves


def test_an_annotation_may_name_what_only_a_type_checker_imports(tmp_path):
    class Annotated(jd.Bass):
        def __init__(self, delay: Real = 0, **settings):
            self.delay = delay
            super().__init__(**settings)

    jd.fit(Annotated(delay=2), TV).save(tmp_path / "fit")
    assert repr(jd.load(tmp_path / "fit", model=Annotated).model) == "Annotated(delay=2)"
