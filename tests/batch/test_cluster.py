import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

import jaxdiff as jd
from jaxdiff.cli.main import main
from tests.batch.workload import everything
from tests.helpers import bass, series

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def client():
    # Without an address of its own the scheduler's HTTP server would listen on every interface.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as connected:
        yield connected


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_results_equal_the_local_ones(client):
    np.testing.assert_array_equal(everything(client=client), everything())
    assert tasks_done(client) > 10


def test_a_model_with_weights_can_be_sent(client):
    network = equinox.nn.MLP("scalar", "scalar", 2, 1, activation=jnp.tanh, key=jax.random.key(0))

    class Learnt(jd.Model):
        parameters = {**jd.Bass.parameters, "bend": jd.Weights(network)}

        def field(self, t, share, par):
            return (par.p + par.q * share * jnp.exp(par.bend(4 * share - 2))) * (1 - share)

    data = series(bass(np.arange(1, 17)))
    local = jd.fit(Learnt(m=100), data, default_priors=True)
    remote = jd.fit(Learnt(m=100), data, default_priors=True, client=client)
    np.testing.assert_allclose(remote.params, local.params)


def test_the_command_uses_a_scheduler(client, capsys):
    arguments = ["fit", "televisions", "--model", "bass", "--format", "csv"]
    before = tasks_done(client)
    assert main([*arguments, "--scheduler", client.scheduler.address]) == 0
    remote = capsys.readouterr().out
    assert main(arguments) == 0
    assert capsys.readouterr().out == remote
    assert tasks_done(client) > before


def test_a_worker_killed_mid_run_changes_nothing(client):
    fit = jd.fit(jd.Bass(), jd.datasets.load("televisions"))
    victim = next(iter(client.run(os.getpid).values()))
    before = tasks_done(client)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(jd.bootstrap, fit, 400_000, client=client)
        while tasks_done(client) < before + 5 and not running.done():
            time.sleep(0.01)
        assert not running.done()
        os.kill(victim, signal.SIGKILL)
    pd.testing.assert_frame_equal(running.result().draws, jd.bootstrap(fit, 400_000).draws, check_exact=True)
