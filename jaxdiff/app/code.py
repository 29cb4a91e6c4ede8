"""The commands and the Python lines that give the page's numbers again."""

import shlex
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxdiff.app.question import Question, Settings
from jaxdiff.app.sources import Reading, Source
from jaxdiff.models.parameters import Between
from jaxdiff.notes import as_flags
from jaxdiff.options import launch_before
from jaxdiff.results.archive import SUFFIX

_WORK = f"latest{SUFFIX}"  # which passes the forecast from one command to the next


def commands(question: Question, reading: Reading) -> str:
    """One line, unless the forecast is updated or adjusted."""
    asked = dict(question.asked)
    # Only a total changes the numbers, so only that needs to be taken back.
    is_taken_back = {"total": reading.saved is not None}
    asked = {name: value for name, value in asked.items() if value is not False or is_taken_back.get(name)}
    adjusting = [["--clear"]] * question.clears_judgements
    adjusting += [[each.change, *as_flags(each.keywords)] for each in question.judgements]
    if reading.saved is None:
        first = _words("forecast", reading, _flags(question.settings))
    elif (changed := question.settings.changed_in(reading)) or reading.export:
        export = [_file_name(reading.export)] if reading.export else []
        flags = _flags(question.settings)
        names = ["future" if name == "covariates" else name for name in changed]
        given = {name: "none" if flags[name] in (None, {}) else flags[name] for name in names}
        first = ["update", _file_name(reading.source), *export, *_spelt(given)]
    else:
        first = ["forecast", _file_name(reading.source)]
    if first[0] == "forecast" and not adjusting:
        lines = [[*first, *as_flags(asked)]]
    else:
        lines = [[*first, "--save", _WORK], *(["adjust", _WORK, *each] for each in adjusting)]
        lines.append(["forecast", _WORK, *as_flags(asked)])
    return "\n".join(shlex.join(["jaxdiff", *line]) for line in lines)


def command_line(command: str, reading: Reading, flags: dict[str, Any]) -> str:
    """Nothing for a saved forecast, since the command needs its data file."""
    return "" if reading.saved else shlex.join(["jaxdiff", *_words(command, reading, flags)])


def python(question: Question, reading: Reading) -> str:
    findings = question.findings(reading)
    asked = findings.forecast._history.questions
    lines = [*["import pandas as pd"] * bool(question.settings.first_sales), "import jaxdiff as jd", ""]
    lines += _making(question.settings, reading)
    lines += ["result = result.unadjusted"] * question.clears_judgements
    lines += [
        f"result = result.adjust({_arguments(each.change, **each.keywords)})" for each in question.judgements
    ]
    if findings.money and reading.saved is None:
        terms = findings.terms._asdict() | {
            "discount": findings.money.discount,
            "signups": question.settings.signups,
        }
        lines.append(f"value = jd.customer_equity(data, {_arguments(**terms, level=80)})")
    if findings.asked_total is not None:
        total = _arguments(
            groups=asked.get("total_by"), every=asked.get("total_every"), weights=asked.get("weights")
        )
        lines.append(f"result = result.total({total})")
    lines.append("print(result.to_frame())")
    if findings.target is not None:
        lines.append(
            f"print(result.when({_arguments(findings.target, cumulative=findings.cumulative or None)}))"
        )
    if findings.order is not None:
        lines.append(f"print(result.order_quantity({_arguments(**findings.order._asdict())}))")
    return "\n".join(lines)


def _making(settings: Settings, reading: Reading) -> list[str]:
    if reading.saved is not None:
        lines = [f"result = jd.load({reading.source.name!r})"]
        if (changed := settings.changed_in(reading)) or reading.export:
            arguments = [repr(reading.export.name)] if reading.export else []
            arguments += [f"{name}={_literal(value)}" for name, value in changed.items()]
            lines.append(f"result = result.update({', '.join(arguments)})")
        return lines
    function = "jd.datasets.load" if reading.source.is_example else "jd.read"
    read = f"data = {function}({_arguments(reading.source.name, **_stated(reading))})"
    given = _arguments(settings.horizon, **settings.keywords)
    if settings.estimation:
        return [read, f"fit = {settings.estimation.python()}", f"result = fit.forecast({given})"]
    if settings.first_sales is None:
        return [read, f"result = jd.forecast(data, {given})"]
    launch = launch_before(reading.required(), settings.first_sales)
    return [
        read,
        f"nothing_yet = pd.DataFrame({{'time': [{launch!r}], 'new product': [None]}})",
        f"planned = jd.read(nothing_yet, kind=data.kind, launch={launch!r})",
        f"result = jd.forecast(planned, {given}, like=data)",
    ]


def _flags(settings: Settings) -> dict[str, Any]:
    keywords = {name: value for name, value in settings.keywords.items() if name != "covariates"}
    return {
        **(settings.estimation.flags() if settings.estimation else {}),
        "first_sales": settings.first_sales,
        "horizon": settings.horizon,
        **keywords,
        "future": dict(settings.futures),
    }


def _words(command: str, reading: Reading, flags: dict[str, Any]) -> list[str]:
    return [command, _file_name(reading.source), *_spelt(_stated(reading) | flags)]


def _spelt(flags: dict[str, Any]) -> list[str]:
    def as_text(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: as_text(each) for key, each in value.items()}
        return f"{value.lo}..{value.hi}" if isinstance(value, Between) else value

    return as_flags(as_text(flags))


def _file_name(source: Source) -> str:
    return f"./{source.name}" if source.name.startswith("-") else source.name


def _stated(reading: Reading) -> dict[str, Any]:
    """The user's choices. Python does not guess that a table holds cohorts, so that is said too."""
    return reading.choices | (
        {"cohorts": True} if reading.are_cohorts and not reading.source.is_example else {}
    )


def _arguments(*given: Any, **named: Any) -> str:
    keywords = (f"{name}={_literal(value)}" for name, value in named.items() if value is not None)
    return ", ".join([*map(_literal, given), *keywords])


def _literal(value: Any) -> str:
    if isinstance(value, Mapping | pd.Series):
        return "{" + ", ".join(f"{key!r}: {_literal(each)}" for key, each in value.items()) + "}"
    return f"jd.{value!r}" if isinstance(value, Between) else repr(value)
