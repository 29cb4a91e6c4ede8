import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff.batch import programs, runner
from tests.batch.workload import everything
from tests.helpers import ROOT

pytestmark = pytest.mark.xdist_group("batch")


def doubled(static, shared, row):
    return 2 * row[0] + shared[0]


@programs.stepwise
def with_unused_inputs(static, shared, row):
    # JAX passes the second of each on, and only XLA finds that they make no difference.
    return jax.lax.fori_loop(0, 2, lambda _, pair: (pair[0] + row[0], pair[1] + row[1]), shared)[0]


@programs.stepwise
def with_a_sort(static, shared, row):
    return jnp.sort(jnp.stack([row[0] - 1, 2 * row[0] + shared[0]]))[1]


@pytest.mark.parametrize("program", [doubled, with_unused_inputs, with_a_sort])
@pytest.mark.parametrize("count", [1, 8, 21])
def test_rows_come_back_in_order_and_in_double_precision(program, count):
    values = np.arange(count) + 1e-12
    found = runner.run(
        program,
        None,
        (runner.Take(values, np.arange(count)[::-1]), values, np.zeros((count, 0))),
        (1.0, 5.0),
        width=8,
    )
    np.testing.assert_allclose(found, 2 * values[::-1] + 1, rtol=1e-15)


@pytest.mark.slow
def test_several_devices_and_threads_give_the_same_results_as_one(tmp_path):
    script = (
        "import sys, jax, numpy; from tests.batch.workload import everything;"
        "assert jax.local_device_count() == int(sys.argv[1]); numpy.save(sys.argv[2], everything())"
    )
    for count in "13":
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": count, "OPENBLAS_NUM_THREADS": count}
        subprocess.run(
            [sys.executable, "-c", script, count, tmp_path / count], env=environment, cwd=ROOT, check=True
        )
    np.testing.assert_array_equal(np.load(tmp_path / "3.npy"), np.load(tmp_path / "1.npy"))


@pytest.mark.slow
def test_programs_lower_for_cuda_without_host_callbacks(monkeypatch):
    calls = {}
    execute = runner.execute

    def recording(program, static, shared, chunk, turn):
        calls[program, static] = shared, chunk
        return execute(program, static, shared, chunk, turn)

    monkeypatch.setattr(runner, "execute", recording)
    everything()
    jd.sample(jd.Rejection(3), jd.datasets.load("facebook"))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(programs, "_known", lambda **_: {})
    assert {
        "screen",
        "descend",
        "measured_in_turn",
        "nuts_segment",
        "densities",
        "kalman_filter",
        "sample_path",
        "mean_network",
    } <= {program.__name__ for program, _ in calls}
    for (program, static), (shared, chunk) in calls.items():
        with jax.enable_x64(True):
            traced = programs.jitted(program, static, programs.runs_in_turn(program)).trace(shared, *chunk)
            assert not re.search("callback|xla_cpu", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert runner.width_for(100_000, light=True) > 4096
