import csv
import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

from jaxdiff.cli.main import main
from tests.helpers import noisy_totals, panel, reference

HOSTILE = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "=1+1",
    "../up",
    "\x1b[31mred",
    "{{ 7*7 }} $x$",
]
# The report sits in a frame, because a headless window cannot be as narrow as a phone.
PROBE = """<iframe src="report.html" style="width: %dpx; height: 800px"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  const found = {
    title: page.title,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    chart: page.querySelector("figure svg").getBoundingClientRect().width,
    headings: all("h2").map(each => each.textContent),
    names: all("summary").map(each => each.textContent),
    external: all("[src], link, [href]:not([href^='#'])").length,
  };
  const chart = page.querySelector("figure svg"), reading = () => chart.nextElementSibling.textContent;
  chart.dispatchEvent(new KeyboardEvent("keydown", { key: "End" }));
  found.keyed = reading();
  chart.dispatchEvent(new PointerEvent("pointermove", { clientX: 0 }));
  found.hovered = reading();
  found.highlights = all("dt").slice(0, 4).map(each => each.textContent);
  const visible = () => all("figure").filter(each => each.offsetParent).map(each => each.className);
  found.views = [visible()];
  page.querySelector(".extend")?.click();
  found.views.push(visible());
  found.sparks = all(".spark").length;
  found.sorted = all("#overview th button").slice(1, 2).flatMap(button => [0, 1].map(() => {
    button.click();
    return all("#overview tbody a").map(each => each.textContent);
  }));
  const search = page.getElementById("find");
  if (search) {
    search.value = %s;
    search.dispatchEvent(new Event("input"));
    all("#overview tbody tr:not([hidden]) a").forEach(link => link.click());
    found.opened = all("details[open]:not([hidden]) summary").map(each => each.textContent);
  }
  document.querySelector("pre").textContent = JSON.stringify(found);
};
</script>"""


def in_browser(folder, width, search=""):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    (folder / "probe.html").write_text(PROBE % (width, json.dumps(search)))
    flags = ["headless", "disable-gpu", "no-first-run", "allow-file-access-from-files", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update", "disable-sync"]
    flags += [f"user-data-dir={folder / 'profile'}", *(["no-sandbox"] if os.geteuid() == 0 else [])]
    page = subprocess.run(
        [browser, *(f"--{flag}" for flag in flags), (folder / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    found = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", page.stdout)[1]))
    assert found["overflow"] == found["external"] == 0
    assert found["chart"] > 300
    return found


def test_one_series(tmp_path):
    assert main(["forecast", "facebook", "--target", "1200", "--out", str(tmp_path)]) == 0
    for width in (1200, 375):
        found = in_browser(tmp_path, width)
        assert found["highlights"] == [
            "Forecast for Mar 2014",
            "The peak of growth",
            "Highest level",
            "Chance of the target",
        ]
        assert found["headings"] == [
            "Backtest against the naive trend",
            "Forecast",
            "The saved fit",
            "Warnings and assumptions",
        ]
        assert found["hovered"] == "Dec 2004: 1"
        assert found["keyed"].startswith("Mar 2014: forecast")
        assert found["views"] == [["short"], ["long"]]
    assert "It did not make the forecast" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_world_bank_panel(tmp_path):
    assert main(["forecast", str(reference("world_bank.csv", "exports")), "--out", str(tmp_path)]) == 0
    for width in (1200, 375):
        found = in_browser(tmp_path, width, "keny")
        assert len(found["names"]) > 200
        assert found["opened"] == ["Kenya"]
        assert "Total" not in found["headings"]  # values per 100 people do not add up


def test_hostile_names_stay_text(tmp_path, capsys):
    source = tmp_path / "<b>users.csv"
    out = tmp_path / "out"
    panel(dict(zip(HOSTILE, noisy_totals(6)))).to_frame().to_csv(source, index=False)
    assert (
        main(
            [
                "forecast",
                str(source),
                "--kind",
                "cumulative",
                "--out",
                str(out),
                "--plot",
                str(tmp_path / "chart.svg"),
            ]
        )
        == 0
    )
    assert "\x1b" not in "".join(capsys.readouterr())
    for table in out.glob("*.csv"):
        assert not any(cell.startswith("=") for row in csv.reader(table.open()) for cell in row)
        assert table.stem == "total" or "'=1+1" in set(pd.read_csv(table).series)
    found = in_browser(out, 375)
    assert found["names"] == HOSTILE
    assert found["title"] == "Forecast: <b>users.csv"
    by_size = [HOSTILE[i] for i in noisy_totals(6)[:, -1].argsort()]
    assert found["sorted"] == [by_size, by_size[::-1]]
    assert found["sparks"] == 6
    assert found["headings"][0] == "Total"
