"""`jaxdiff read`, recipes, and the advice of refusals, which is tested by running it."""

import io
import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest

from jaxdiff.cli.main import main
from tests.helpers import INPUTS

YEARS = "2001,3|2002,8|2003,15|2004,30|2005,44|2006,51"
PANEL = "|".join(
    f"{a},{b},{2001 + i},{5 + i * k}"
    for k, (a, b) in enumerate(["Ax", "Ay", "Bx", "By"], 3)
    for i in range(5)
)
# The file, the flags, and a cell that the refusal must show.
REFUSED = {
    "a word among the values": (f"year,users|{YEARS}|2007,soon", "", "soon"),
    "a negative mark": (f"year,users|{YEARS}|2007,-tbd", "", "-tbd"),
    "no kind": ("year,x|2001,3|2002,8|2003,5", "", "2003"),
    "two measures and no kind": ("year,value a,value b|2001,5,9|2002,3,4|2003,8,2|2004,2,7", "", "value b"),
    "decimals or thousands": ("year;users|2001;1,234|2002;2,345|2003;3,456|2004;4,000", "", "1,234"),
    "the wrong decimal mark": ("year;users|2001;1,5|2002;2,25|2003;3,5|2004;4,75", "--decimal .", "1,5"),
    "day or month first": (
        "date,users|01/02/2019,1|03/04/2019,2|07/05/2019,4|08/09/2019,6",
        "",
        "01/02/2019",
    ),
    "an unknown pattern": (
        "when,users|" + "|".join(f"P2020/{m:02}x,{m}" for m in range(1, 9)),
        "",
        "P2020/01x",
    ),
    "the wrong pattern": (f"year,users|{YEARS}", "--time-format %Y-%m", "2001"),
    "a stray time": (f"year,users|{YEARS}|later,60", "", "later"),
    "no time": ("year,users|2001,5|2002,6|,7|2004,8|2005,9", "", "2002"),
    "labels for times": ("wave,users|one,1|two,3|three,4|four,9", "", "three"),
    "a split number": (f"year,users|{YEARS}|2007,60,5", "", "2007"),
    "a repeated time": (f"year,users|{YEARS}|2006,52", "", "52"),
    "too few names": (f"shop,item,year,users|{PANEL}", "--by shop", "2001"),
    "a mistyped column": (f"year,users|{YEARS}", "--value=user", "users"),
    "a mistyped series": (f"shop,item,year,users|{PANEL}", "--series 'A / z'", "shop"),
    "a mistyped filter": (f"shop,item,year,users|{PANEL}", "--where shop=Q", "shop"),
    "nothing in range": (f"year,users|{YEARS}", "--start 2050", "2001"),
    "an empty range": (f"year,users|{YEARS}", "--cells F20:", "users"),
    "the wrong direction": (f"year,users|{YEARS}", "--across", "users"),
    "a log": ("user_id,date|" + "|".join(f"{7 * m},2020-{m:02}-01" for m in range(1, 9)), "", "user_id"),
    "years and quarters": ("date,sales|2010,50|2011,90|2012,200|2013Q1,60|2013Q2,70|2013Q3,80", "", "2011"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_shows_its_cells_and_its_advice_works(case, tmp_path, capsys):
    content, flags, cell = REFUSED[case]
    (path := tmp_path / "my file.csv").write_text(content.replace("|", "\n"))
    assert main(["forecast", str(path), *shlex.split(flags)]) == 2
    lines = capsys.readouterr().err.splitlines()
    assert any(f"| {cell}" in line for line in lines)
    commands = [shlex.split(line) for line in lines if line.startswith("  jaxdiff ")]
    assert commands
    for command in commands:
        assert main([*command[1:], "--format", "csv"]) == 0, command


def test_read_says_what_it_understood(capsys):
    assert main(["read", str(INPUTS / "trailing_zeros.csv"), "--kind", "active"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for words in ("3 series, 36 values", "--cells A1:", "--across yes", "--by Country", "--end 2021"):
        assert words in text


def test_a_saved_recipe_reads_the_next_export(tmp_path, capsys):
    path = tmp_path / "export.csv"
    recipe = tmp_path / "recipe.json"
    path.write_text("Sales\n\nyear;x\n2001;1,5\n2002;soon\n2003;1\n")
    assert main(["read", str(path), "--kind", "new", "--missing", "soon", "--save-recipe", str(recipe)]) == 0
    assert json.loads(recipe.read_text())["decimal"] == ","
    path.write_text(path.read_text() + "2004;2,125\n")
    capsys.readouterr()
    assert main(["read", str(path), "--recipe", str(recipe), "--start", "2003", "--format", "csv"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).value.tolist() == [1, 2.125]
    assert main(["read", str(path), "--recipe", str(recipe), "--save-recipe", str(path)]) == 2
    recipe.write_text('{"cell": "A3:"}')
    assert main(["read", str(path), "--recipe", str(recipe)]) == 2
    assert "Did you mean 'cells'" in capsys.readouterr().err


def test_doubts_stand_at_the_top_of_the_report(tmp_path):
    assert main(["forecast", str(INPUTS / "unfinished_last_month.csv"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert page.index("--end 2026-11") < page.index('<dl class="highlights"')


def test_read_needs_no_jax():
    script = (
        "import sys, jaxdiff.cli.main as m; m.main(['read', 'facebook']); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


RELEASED_RECIPES = json.loads((INPUTS.parent / "format3_recipes.json").read_text())


@pytest.mark.parametrize("name", RELEASED_RECIPES)
def test_a_recipe_of_an_earlier_release_reads_what_it_read_then(name, tmp_path, capsys):
    then = RELEASED_RECIPES[name]
    recipe = tmp_path / "recipe.json"
    recipe.write_text(json.dumps(then["recipe"]))
    assert main(["read", str(INPUTS / name), "--recipe", str(recipe), "--format", "csv"]) == 0
    values = pd.read_csv(io.StringIO(capsys.readouterr().out)).value
    assert len(values) == then["rows"]
    assert values.sum() == pytest.approx(then["total"])
