import io
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff.batch import program_cache, programs, progress
from tests.helpers import ROOT

BASS = {"m": 100.0, "p": 0.01, "q": 0.3}
SPEED = 1.0


class Decay(jd.Model):
    parameters = {"m": jd.Size()}

    def closed_form(self, t, par):
        return 1 - jax.numpy.exp(-SPEED * t)


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Forget what is in memory, as a new process would; the list returned grows with each tracing."""
    monkeypatch.setenv("JAXDIFF_CACHE", str(tmp_path))
    jitted = programs.jitted
    slot = programs._slot.__wrapped__

    def forget():
        traced = []
        monkeypatch.setattr(programs, "_slot", cache(slot))
        monkeypatch.setattr(programs, "jitted", lambda *given: traced.append(given) or jitted(*given))
        return traced

    forget()
    return forget


def adopters(model=None, params=BASS):
    return jd.simulate(model or jd.Bass(), params, [1.0]).adopters.item()


def test_a_built_in_model_is_neither_traced_nor_compiled_again(restart):
    settings = dict(jax.config.values)
    expected = adopters()
    traced = restart()
    assert adopters() == expected
    assert not traced
    assert {name: jax.config.values[name] for name in settings} == settings


def test_a_program_compiled_without_optimisations_is_not_used_once_they_are_back(restart):
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        adopters()
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    traced = restart()
    adopters()
    assert traced


def test_a_users_model_is_kept_until_it_is_edited(restart, tmp_path, monkeypatch):
    for speed, files in ((1.0, 1), (1.0, 1), (2.0, 2)):
        restart()
        monkeypatch.setattr(sys.modules[__name__], "SPEED", speed)
        assert adopters(Decay(), {"m": 1.0}) == pytest.approx(1 - np.exp(-speed))
        assert len(list(tmp_path.glob("executables/*"))) == files


def test_a_large_constant_is_part_of_a_kept_program(restart, tmp_path):
    """JAX leaves constants of over a kilobyte out of a program's text."""
    weights = np.ones(2000)

    class Scaled(Decay):
        def closed_form(self, t, par):
            return jax.numpy.mean(weights) * super().closed_form(t, par)

    for level, files in ((1.0, 1), (1.0, 1), (2.0, 2)):
        restart()
        weights[:] = level
        assert adopters(Scaled(), {"m": 1.0}) == pytest.approx(level * (1 - np.exp(-SPEED)))
        assert len(list(tmp_path.glob("executables/*"))) == files


def test_a_patched_built_in_model_does_not_get_or_spoil_the_original(restart):
    expected = adopters()
    restart()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jd.Bass, "closed_form", lambda self, t, par: 0.5 + 0 * t)
        assert adopters() == 50
    restart()
    assert adopters() == expected


def test_another_version_or_processor_is_not_served(restart, monkeypatch):
    adopters()
    traced = restart()
    monkeypatch.setattr(program_cache, "_installation", lambda: "elsewhere")
    assert adopters()
    assert traced


def test_a_damaged_entry_is_replaced(restart, tmp_path):
    expected = adopters()
    (entry,) = tmp_path.glob("executables/*")
    entry.write_bytes(entry.read_bytes()[:-9])
    traced = restart()
    assert adopters() == expected
    assert traced
    traced = restart()
    assert adopters() == expected
    assert not traced


def test_the_least_recently_used_entries_go_when_it_is_full(restart, tmp_path, monkeypatch):
    adopters()
    (old,) = tmp_path.glob("executables/*")
    monkeypatch.setattr(program_cache, "MOST_BYTES", old.stat().st_size + 1)
    adopters(Decay(), {"m": 1.0})
    assert not old.exists()
    assert len(list(old.parent.iterdir())) == 1


def test_a_folder_that_others_can_write_is_not_used(restart, tmp_path):
    program_cache.folder().chmod(0o777)
    assert adopters()
    assert not list(tmp_path.glob("executables/*"))


def test_the_time_keeps_moving_during_a_wait(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.1)
    with ThreadPoolExecutor(1) as pool, progress.bar("Fitting", 1):
        progress.result_of(pool.submit(time.sleep, 1))
    assert "Fitting   0%" in terminal.getvalue()


@pytest.mark.slow
def test_an_upgrade_during_a_process_does_not_poison_the_cache(tmp_path):
    shutil.copytree(ROOT / "jaxdiff", tmp_path / "jaxdiff", ignore=shutil.ignore_patterns("__pycache__"))
    simulate = "print(jd.simulate(jd.Bass(), dict(m=100, p=0.01, q=0.3), [10]).adopters.item())"
    upgrade = (
        "import pathlib; file = pathlib.Path('jaxdiff/models/bass.py');"
        "file.write_text(file.read_text().replace('name: par.m * share', 'name: 2 * par.m * share'))"
    )

    def run(code):
        environment = os.environ | {
            "JAXDIFF_CACHE": "cache",
            "PYTHONPATH": ".",
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        command = [sys.executable, "-c", f"import jaxdiff as jd; {code}"]
        return float(
            subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, check=True).stdout
        )

    before = run(f"jd.Bass(); {upgrade}; {simulate}")
    assert run(simulate) == pytest.approx(2 * before)
