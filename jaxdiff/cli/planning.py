"""`jaxdiff plan`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxdiff.analysis.planning.objectives import Profit
from jaxdiff.analysis.planning.plan import plan
from jaxdiff.batch import cluster
from jaxdiff.cli import estimating, inputs
from jaxdiff.cli.reading import pairs
from jaxdiff.cli.terminal import remark, show
from jaxdiff.errors import JaxdiffError, held_warnings
from jaxdiff.forecasting.automatic.forecast import usual_horizon
from jaxdiff.report import folder, plans, sentences
from jaxdiff.results.fit import Fit

_MOST_CAUTIONS = 5


def run_plan(options: Namespace) -> None:
    decide = {name: _bounds(name, text) for name, text in pairs(options.decide, "--decide").items()}
    amounts = ("price", "unit_cost", "margin", "spending", "customer_value")
    given = {name: getattr(options, name) for name in amounts if getattr(options, name) is not None}
    with inputs.client_at(options.scheduler) as client, cluster.using(client):
        fitted = estimating.saved_fit(options) or _fitted(options)
        remark(*sentences.cautions(fitted.stats, _MOST_CAUTIONS))
        with held_warnings() as warnings:
            best = plan(
                fitted,
                decide,
                Profit(**{name: inputs.value_from(text) for name, text in given.items()}),
                usual_horizon(fitted.data) if options.horizon is None else options.horizon,
                discount=inputs.value_from(options.discount),
                budget=_budget(options.budget),
                risk=options.risk,
                covariates=inputs.scenario_from(options.future),
                baseline=inputs.scenario_from(options.baseline, "--baseline"),
                series=options.for_series,
                level=options.level[0],
                seed=options.seed,
            )
        remark(*dict.fromkeys([*(f"Warning: {line}" for line in warnings), *plans.assumptions(best)]))
        table = plans.schedule_table(best)
        show(options.format, table, [*plans.answer(best), table], fitted.data.clock)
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
    return estimating.estimate(estimating.entry_from(options), estimating.data_from(options), options)


def _bounds(name: str, text: str) -> tuple[Any, Any]:
    lowest, mark, highest = text.partition("..")
    if not mark:
        raise JaxdiffError(f"--decide takes NAME=LOWEST..HIGHEST, such as {name}=5..20, not {text!r}.")
    return inputs.value_from(lowest), inputs.value_from(highest)


def _budget(texts: list[str] | None) -> Any:
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return inputs.value_from(texts[0])
    return {name: inputs.value_from(text) for name, text in pairs(texts, "--budget").items()}
