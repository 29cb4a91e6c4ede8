"""What each command does."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdiff import datasets
from jaxdiff.analysis.planning.objectives import Profit
from jaxdiff.analysis.planning.plan import plan
from jaxdiff.batch import cluster, program_cache
from jaxdiff.cli import reading
from jaxdiff.cli.arguments import METHODS_FOR_COHORTS, USUAL_METHODS
from jaxdiff.cli.options import (
    by_series,
    check_targets,
    client_at,
    data_from,
    entry_from,
    fit_from,
    limits_from,
    observation,
    questions_from,
    refuse_misplaced_flags,
    refuse_misplaced_questions,
    saved_from,
    scenario_from,
    settings_from,
    times_from,
)
from jaxdiff.cli.output import write_files
from jaxdiff.cli.reading import pairs
from jaxdiff.cli.terminal import remark, remark_on, show
from jaxdiff.cli.updating import run_adjust, run_update
from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.errors import JaxdiffError, held_warnings, listing
from jaxdiff.forecasting.automatic.forecast import Automatic, usual_horizon
from jaxdiff.forecasting.backtest import Entry, backtest, entry_named
from jaxdiff.forecasting.baselines import BASELINES
from jaxdiff.forecasting.forecast import forecast
from jaxdiff.models.base import Model
from jaxdiff.models.catalogue import CATALOGUE, model_named
from jaxdiff.notes import for_command
from jaxdiff.options import (
    asking,
    attributes_from,
    driven_named,
    findings_of,
    forecast_of,
    planned_product,
    value_from,
)
from jaxdiff.report import folder, page, sentences
from jaxdiff.report.findings import Findings
from jaxdiff.results.fit import Fit
from jaxdiff.results.forecast import Forecast
from jaxdiff.results.simulation import simulate
from jaxdiff.results.updates.saved import has_been_updated

_MOST_CAUTIONS = 5


# `jaxdiff plan`.


def _run_plan(options: Namespace) -> None:
    decide = {name: _bounds(name, text) for name, text in pairs(options.decide, "--decide").items()}
    amounts = ("price", "unit_cost", "margin", "spending", "customer_value")
    given = {name: getattr(options, name) for name in amounts if getattr(options, name) is not None}
    with client_at(options.scheduler) as client, cluster.using(client):
        fitted = saved_from(options) or _fitted(options)
        assert isinstance(fitted, Fit)
        remark(*sentences.cautions(fitted.stats, _MOST_CAUTIONS))
        with held_warnings() as warnings:
            best = plan(
                fitted,
                decide,
                Profit(**{name: value_from(text) for name, text in given.items()}),
                usual_horizon(fitted.data) if options.horizon is None else options.horizon,
                discount=value_from(options.discount),
                budget=_budget(options.budget),
                risk=options.risk,
                covariates=scenario_from(options.future),
                baseline=scenario_from(options.baseline, "--baseline"),
                series=options.for_series,
                level=options.level[0],
                seed=options.seed,
            )
        remark(
            *dict.fromkeys([*(f"Warning: {for_command(line)}" for line in warnings), *page.assumptions(best)])
        )
        table = page.schedule_table(best)
        show(options.format, table, [*page.answer(best), table], fitted.data.clock)
        if options.out:
            report = folder.write_plan(options.out, best, Path(options.source).name)
            remark(f"Wrote {report}, with the tables beside it.")
        if options.plot:
            folder.write_chart(options.plot, best.plot)
            remark(f"Wrote {options.plot}")


def _fitted(options: Namespace) -> Fit:
    if not options.drive and not options.model:
        raise JaxdiffError(
            "Say what each decision moves, as in --drive pace=price, or start from a saved fit."
        )
    return fit_from(entry_from(options), data_from(options), options)


def _bounds(name: str, text: str) -> tuple[Any, Any]:
    lowest, mark, highest = text.partition("..")
    if not mark:
        raise JaxdiffError(f"--decide takes NAME=LOWEST..HIGHEST, such as {name}=5..20, not {text!r}.")
    return value_from(lowest), value_from(highest)


def _budget(texts: list[str] | None) -> Any:
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return value_from(texts[0])
    return {name: value_from(text) for name, text in pairs(texts, "--budget").items()}


def run_forecast(options: Namespace) -> None:
    with client_at(options.scheduler) as client, cluster.using(client):
        saved = saved_from(options)
        result = _reopened(options, saved) if isinstance(saved, Forecast) else _made(options, saved)
        findings = findings_of(asking(result, questions_from(options)))
        shown = findings.asked
        remark_on(findings)
        if options.format != "table":
            remark(*shown.target_lines, *shown.order_lines, *findings.money_lines)
        show(options.format, shown.table, _forecast_summary(shown, findings), shown.forecast.data.clock)
        write_files(options, findings, shown.forecast.plot)
        if options.save:
            findings.forecast.save(options.save)
            remark(
                f"Wrote {options.save}. When the data have grown: jaxdiff update "
                f"{shlex.quote(options.save)} FILE"
            )


def _made(options: Namespace, saved: Fit | None) -> Forecast:
    data = saved.data if saved else data_from(options)
    entry = saved.model if saved else entry_from(options)
    refuse_misplaced_flags(options, entry, data, is_saved=saved is not None)
    if options.save and Path(options.save).expanduser().exists():
        _refuse_to_lose_a_track_record(options.save)
    if (earlier := reading.predecessors_from(options, data)) is not None:
        check_targets(options, earlier.path)
        remark(f"Predecessors: {earlier.describe()}.")
    if options.first_sales is not None:
        data, earlier = planned_product(data, options.first_sales), data
    if not isinstance(entry, Automatic):
        return _from_fit(saved or fit_from(entry, data, options), options)
    settings = vars(entry) | limits_from(options)
    settings["pool"] = entry.pool and options.pool is not False
    settings["seasons"] = entry.seasons and not options.no_seasons
    return forecast(
        data,
        options.horizon,
        options.level,
        **settings,
        covariates=scenario_from(options.future),
        like=earlier,
        signups=by_series(options.signups, "--signups"),
    )


def _reopened(options: Namespace, saved: Forecast) -> Forecast:
    request = saved._own_request("shown")
    entry = request.inference.problem.model if request.inference else request.rule or Automatic()
    refuse_misplaced_questions(options, entry, request.data)
    return saved


def _refuse_to_lose_a_track_record(path: str) -> None:
    """Running last month's command again is an easy slip."""
    if has_been_updated(path):
        raise JaxdiffError(
            f"{path!r} holds earlier forecasts, which saving over it would lose. Use `jaxdiff update`, "
            "choose another name, or delete the file first."
        )


def run_fit(options: Namespace) -> None:
    model = entry_from(options)
    if not isinstance(model, Model):
        raise JaxdiffError(
            f"{options.model} has no parameters to fit. Use it with `jaxdiff forecast --model`."
        )
    data = data_from(options)
    with client_at(options.scheduler) as client, cluster.using(client):
        fitted = fit_from(model, data, options)
        table = fitted.summary(max(options.level)).reset_index()
        stats = fitted.stats
        scenario = scenario_from(options.future)
        findings = findings_of(_from_fit(fitted, options)) if options.out else None
        remark(*sentences.cautions(stats, _MOST_CAUTIONS))
        show(options.format, table.join(stats[["r2", "status"]], on="series"), _fit_summary(fitted, table))
        write_files(options, findings, lambda: fitted.plot(options.horizon, covariates=scenario or None))


def run_backtest(options: Namespace) -> None:
    data = data_from(options)
    entries = _rivals(options, METHODS_FOR_COHORTS if isinstance(data, Cohorts) else USUAL_METHODS)
    keywords = {name: getattr(options, name) for name in ("horizon", "min_train", "step", "window", "level")}
    with client_at(options.scheduler) as client:
        result = backtest(
            entries,
            data,
            **keywords,
            **observation(options),
            default_priors=options.default_priors,
            pool=options.pool,
            attributes=attributes_from(options.attributes),
            covariates=options.future,
            client=client,
            dtype=options.dtype,
            uncertainty=options.uncertainty,
        )
    table = result.scores(options.scores_by) if options.scores_by else result.leaderboard().reset_index()
    brief = table.drop(columns=[name for name in table if name.startswith(("interval", "rmse"))])
    show(
        options.format,
        table,
        ["Errors and coverage are in percent; mdape is the median absolute percentage error.", brief],
        data.clock,
    )
    remark(*_too_narrow(result.scores(), entries, options))
    if options.out:
        tables = {
            "scores": result.scores(),
            "scores_by_step": result.scores("step"),
            "backtest": result.forecasts,
        }
        folder.write_tables(options.out, tables)
        remark(f"Wrote the tables to {options.out}")
    write_files(options, None, result.plot)


def run_simulate(options: Namespace) -> None:
    settings = settings_from(options.set)
    params = {"entry": settings.pop("entry")} if "entry" in settings else {}
    table = simulate(model_named(options.model, **settings), params, times_from(options.times))
    show(options.format, table, [table])


def run_models(options: Namespace) -> None:
    rows = []
    for name in ["auto", *CATALOGUE, *BASELINES]:
        made = entry_named(name)
        rows.append((name, " ".join(getattr(made, "parameters", ())), sentences.purpose(made)))
    table = pd.DataFrame(rows, columns=["model", "parameters", "description"])
    show(options.format, table, [table])


def run_datasets(options: Namespace) -> None:
    if options.write:
        written = folder.write_examples(options.write)
        remark(f"Wrote {listing(written)}. They are simulated.")
        return
    sets = {name: datasets.load(name) for name in datasets.names()}
    rows = [(name, data.kind, len(data), data.unit, data.source) for name, data in sets.items()]
    table = pd.DataFrame(rows, columns=["name", "kind", "series", "unit", "source"])
    show(options.format, table, (f"{name}: {data.describe()}. {data.source}" for name, data in sets.items()))


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    "forecast": run_forecast,
    "update": run_update,
    "adjust": run_adjust,
    "fit": run_fit,
    "backtest": run_backtest,
    "plan": _run_plan,
    "simulate": run_simulate,
    "models": run_models,
    "datasets": run_datasets,
}


def _rivals(options: Namespace, usual: str) -> dict[str, Entry]:
    """Each setting goes to the entries that have it. With drivers, each model competes with itself."""
    names = [name.strip() for name in (options.models or usual).split(",")]
    makers: dict[str, Callable[..., Entry]] = {name: partial(entry_named, name) for name in names}
    if options.drive:
        models = [name for name in names if isinstance(entry_named(name), Model)]
        if not models:
            raise JaxdiffError("--drive moves a model's parameters. Add one to --models, such as bass.")
        makers |= {f"{name}, driven": partial(driven_named, name, options.drive) for name in models}
    settings = settings_from(options.set) | limits_from(options)
    entries = {}
    unclaimed = set(settings)
    for name, make in makers.items():
        bare = make()
        known = {*bare.parameters, *bare.options} if isinstance(bare, Model) else set(vars(bare))
        own = {key: value for key, value in settings.items() if key in known or len(makers) == 1}
        entries[name] = make(**own)
        unclaimed -= set(own)
    if unclaimed:
        raise JaxdiffError(
            f"None of the models has the setting {listing(unclaimed)}. `jaxdiff models` lists them."
        )
    return entries


def _too_narrow(scores: pd.DataFrame, entries: dict[str, Entry], options: Namespace) -> Iterator[str]:
    if not (options.drift or options.drifting):
        level = min(options.level)
        for name, coverage in zip(scores.model, scores[f"cover_{level:g}"]):
            if isinstance(entries[name], Model):
                yield sentences.too_narrow(f"{entries[name].name}'s", coverage, level)


def _from_fit(fitted: Fit, options: Namespace) -> Forecast:
    return forecast_of(fitted, options.horizon, scenario_from(options.future), options.level)


def _forecast_summary(findings: Findings, whole: Findings) -> Iterator[str | pd.DataFrame]:
    """`findings` are of the total, if one was asked for."""
    data = findings.forecast.data
    result = findings.forecast
    remark(*sentences.cautions(result.status, _MOST_CAUTIONS))
    yield from whole.forecast._history.news
    yield from findings.answer
    yield from findings.target_lines[: 1 if len(data) > 1 else None]
    yield from findings.order_lines
    yield from whole.money_lines
    table = findings.table
    if findings.customers is not None:
        table = table.join(findings.customers.parts[["existing", "signups"]])
    if findings.revenue is not None:
        table = table.assign(revenue=findings.revenue.table.forecast)
    yield table.drop(columns="series") if len(data) == 1 else findings.overview
    if whole.effects is not None and len(whole.forecast.data) > 1:
        yield from _effects_summary(whole.effects)
    if result.models is not None:
        weights = result.models.weight.dropna().droplevel(0).sort_values(ascending=False)
        if len(data) == 1 and result.predecessors is None and len(weights):
            yield f"Blended from {listing(f'{name} ({weight:.0%})' for name, weight in weights.items())}."
        yield sentences.track(findings.track)


def _effects_summary(effects: pd.DataFrame) -> Iterator[str | pd.DataFrame]:
    if "when" in effects:
        yield from ("Effects, in percent:", effects[["estimate", "lo", "hi", "when"]].reset_index())
    yield "What each driver has added, and for spending the return on each unit, with 95% intervals:"
    yield effects.loc[:, "added":].dropna(axis=1, how="all").reset_index()


def _fit_summary(fitted: Fit, table: pd.DataFrame) -> Iterator[str | pd.DataFrame]:
    yield f"{fitted._title}, with {fitted.method} uncertainty."
    if len(fitted.data) == 1:
        yield sentences.with_meanings(table, fitted.model).drop(columns="series")
        yield fitted.stats[["n", "sse", "rmse", "r2", "mape", "bic", "status"]].reset_index(drop=True)
    else:
        yield fitted.params.join(fitted.stats[["r2", "status"]])
    if (effects := sentences.effects_of(fitted)) is not None:
        is_alone = len(fitted.data) == 1
        yield from (
            sentences.effects(effects.droplevel(0), fitted.data) if is_alone else _effects_summary(effects)
        )
    if (population := sentences.population_of(fitted)) is not None:
        yield from ("The population:", population.reset_index())


def run(options: Namespace) -> int | None:
    with program_cache.switched_off() if getattr(options, "no_cache", False) else nullcontext():
        return COMMANDS[options.command](options)
