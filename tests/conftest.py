import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from jaxdiff.batch import program_cache, programs

# JAX keeps millions of objects alive, and Python's usual collections spend a twentieth of the run on them.
gc.set_threshold(20_000, 20, 50)
matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")

# Workers, subprocesses and the slow tests share compiled programs.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "jaxdiff"
os.environ["JAXDIFF_CACHE"] = str(CACHE)
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)

# These compile hundreds of programs, and run each on a few points. XLA compiles nearly twice as fast if it
# does not optimise. All other tests run optimised code, and the manual's examples do so for every model.
MOSTLY_COMPILING = (
    "tests/analysis/",
    "tests/app/",
    "tests/cli/",
    "tests/core/",
    "tests/dynamics/",
    "tests/models/",
    "tests/results/",
    "tests/test_docs.py::test_the_examples_in_help_run",
)


def pytest_runtest_setup(item):
    is_unoptimised = item.nodeid.startswith(MOSTLY_COMPILING) and not item.get_closest_marker("optimised")
    if is_unoptimised != jax.config.values["jax_disable_most_optimizations"]:
        jax.config.update("jax_disable_most_optimizations", is_unoptimised)
        programs._slot.cache_clear()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled program maps memory, and a process may hold only so many mappings."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_text().splitlines()) > 25_000:
        jax.clear_caches()
        programs._slot.cache_clear()


@pytest.fixture(scope="session")
def compilations():
    """A list that grows by one with each program compiled or loaded from the cache."""
    seen = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: seen.append(event) if event.endswith("backend_compile_duration") else None
    )
    jax.jit(lambda x: x + 1)(1.0)
    assert seen
    load = program_cache.deserialize_and_load
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            program_cache,
            "deserialize_and_load",
            lambda *given, **named: seen.append("load") or load(*given, **named),
        )
        yield seen
