import ast
import graphlib
import re
import subprocess
import sys
import zipfile

import pytest

from tests.app.client import Client
from tests.helpers import ROOT

FLOORS = {
    "app": 5,
    "cli": 5,
    "options": 5,
    "report": 5,
    "__main__": 5,
    "interop": 5,
    "forecasting": 4,
    "analysis": 4,
    "core": 4,
    "estimation": 3,
    "results": 2,
    "dynamics": 1,
    "plots": 1,
}


def test_imports_point_down_with_no_cycles_and_none_hidden():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("jaxdiff/**/*.py")
    }
    graph = {}
    for module, path in modules.items():
        tree = ast.parse(path.read_text())
        own = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxdiff")
        ]
        assert all(node in tree.body for node in own), module
        graph[module] = {
            name
            for node in own
            for alias in node.names
            for name in (node.module, f"{node.module}.{alias.name}")
        } & set(modules)
        assert all(
            FLOORS.get(other.split(".")[1], 0) <= FLOORS.get(module.split(".")[1], 0)
            for other in graph[module]
        ), module
    assert not any("cli" in other for module in graph if ".app." in module for other in graph[module])
    graphlib.TopologicalSorter(graph).prepare()


def test_importing_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); from jaxdiff import *; assert "
        "dict(jax.config.values) == before; import sys; assert not {'sktime', 'statsforecast'} & "
        "set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_plain_forecast_loads_no_slow_library_that_it_does_not_use():
    script = (
        "import sys, jaxdiff.cli.main as m; assert m.main(['forecast', 'facebook']) == 0; "
        "assert not {'scipy.signal', 'scipy.stats', 'matplotlib', 'diffrax', 'numpyro'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    script = (
        "import jaxdiff.cli.main as cli; print(cli.__file__); cli.main(['forecast', 'facebook', '--out', "
        "'out'])"
    )
    found = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    assert found.stdout.startswith(str(tmp_path))
    assert (tmp_path / "out" / "report.html").exists()

    command = [sys.executable, "-m", "jaxdiff", "app", "facebook", "--no-browser"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as app:
        try:
            client = Client(app.stdout.readline().strip())
            linked = re.findall(r'(?:src|href)="([^#"]+)"', client.request("").read().decode())
            assert {client.request(path).status for path in linked} == {200}
            assert "The forecast for Mar 2014" in client.view("answer", "first")["parts"]["answer"]
        finally:
            app.kill()
