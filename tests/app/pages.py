"""What a user does on the page, and what it then shows."""

import io
import shlex
from contextlib import chdir, redirect_stdout

import numpy as np
import pandas as pd

from jaxdiff.cli.main import main
from jaxdiff.wording import number

_CELLS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"


def settle(page):
    page.wait_for_function("() => !document.querySelector('[aria-busy=true]')")


def bring(page, path):
    page.set_input_files("#file", path)
    page.wait_for_function(
        "name => document.querySelector('#check strong')?.textContent === name", arg=path.name
    )
    settle(page)


def unfold(page):
    """Open the line that the grid folds into."""
    if page.locator("#reading:not([open])").count():
        page.locator("#reading > summary").click()


def press(page, label):
    page.get_by_role("button", name=label).first.click()
    settle(page)


def correct(page, row, column, label):
    """Click a cell, such as row 2 of column 0, and choose from its menu."""
    unfold(page)
    page.locator(f"#grid tr[data-row='{row}'] td").nth(column).click()
    page.locator("#menu").get_by_role("button", name=label, exact=True).click()
    settle(page)


def ask(page, **controls):
    for name, value in controls.items():
        page.fill(f"#step-answer [name={name}]", str(value))
    for name, value in controls.items():
        page.locator("#code", has_text=f"--{name} {value}").wait_for()
    settle(page)


def download(page, label, folder):
    with page.expect_download() as started:
        page.get_by_role("button", name=label).click()
    path = folder / started.value.suggested_filename
    started.value.save_as(path)
    return path


def shown_numbers(page):
    rows = page.eval_on_selector_all("#numbers tbody tr", _CELLS)
    return [row[1:] for row in rows]


def as_shown(table):
    return table.iloc[:, 2:].map(number).to_numpy().tolist()


def output_of(command, folder):
    """The table that the last of the page's commands prints, when they are run in this folder."""
    with chdir(folder), redirect_stdout(io.StringIO()) as printed:
        for line in command.splitlines():
            printed.seek(0)
            printed.truncate()
            assert main([*shlex.split(line)[1:], "--format", "csv"]) == 0
    return pd.read_csv(io.StringIO(printed.getvalue()))


def shown_code(page):
    return page.locator("#code pre").all_text_contents()


def assert_the_code_gives_the_pages_numbers(page, folder, series=None):
    command, python = shown_code(page)
    names = {}
    with chdir(folder):
        exec(python, names)
    table = names["result"].to_frame()
    np.testing.assert_allclose(output_of(command, folder).iloc[:, 2:], table.iloc[:, 2:], rtol=1e-12)
    assert shown_numbers(page) == as_shown(table if series is None else table[table.series == series])
    return table
