"""The commands and their flags. Nothing heavy is imported here, so that `--help` is quick."""

import argparse

from jaxdiff import __version__

DEFAULT_DRAWS = 1000
USUAL_LEVELS = [80, 95]
USUAL_METHODS = "auto,bass,damped-trend"
METHODS_FOR_COHORTS = "retention,retention-ageing,damped-trend"
_APP = "open a page in your browser, to check a file by clicking and to forecast it"
_EXAMPLES = """examples:
  jaxdiff app
  jaxdiff forecast facebook
  jaxdiff read users.xlsx --cells B5: --save-recipe users.json
  jaxdiff forecast users.xlsx --kind active --horizon 12 --out report --save users.jaxdiff
  jaxdiff update users.jaxdiff users.xlsx
  jaxdiff fit televisions --model bass --set q=0.2..0.6 --uncertainty bayes
  jaxdiff plan sales.csv --drive pace=price --decide price=5..20 --unit-cost 4
  jaxdiff backtest seven_innovations --models auto,bass,damped-trend"""


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="jaxdiff",
        description="Forecast how a product, service or technology spreads, and how its users leave.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    main.add_argument("--version", action="version", version=f"jaxdiff {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        made.add_argument(
            "--format", choices=["table", "csv", "json"], default="table", help="of standard output"
        )
        return made

    read = command("read", "show how a file is understood, or print it as a tidy table")
    read.add_argument("--save-recipe", metavar="FILE", help="write every choice that was made, for --recipe")
    _reading(read)

    forecast = command("forecast", "forecast a file, with prediction intervals, market potential and peak")
    forecast.add_argument("--model", metavar="NAME", help="use this model in place of the automatic forecast")
    forecast.add_argument("--no-seasons", action="store_true", help="turn off weekly and yearly seasonality")
    forecast.add_argument(
        "--like",
        metavar="FILE",
        help="a file of earlier, similar products (analogues), to forecast a new one from",
    )
    forecast.add_argument(
        "--first-sales",
        metavar="WHEN",
        help="take SOURCE as predecessors, and forecast a new product that first sells then",
    )
    forecast.add_argument("--workbook", metavar="FILE", help="write the answer and its tables for Excel")
    forecast.add_argument(
        "--signups",
        action="append",
        metavar="N",
        help="for cohorts, those who will join each period: N, N,N,... or SEGMENT=N,N,...",
    )
    forecast.add_argument(
        "--save", metavar="FILE", help="write the forecast as FILE.jaxdiff, for `jaxdiff update`"
    )
    forecast.add_argument("--title", metavar="TEXT", help="the report's title (default: the file's name)")
    _targets(forecast)
    _valuing(forecast)
    update = command("update", "forecast again from a file that has grown, and say what changed")
    _updating(update)
    _adjusting(command("adjust", "make a judgemental adjustment to a saved forecast"))
    fit = command("fit", "estimate one model's parameters")
    fit.add_argument("--model", metavar="NAME", required=True, help="see `jaxdiff models`")
    plan = command("plan", "find the best price or spending in each period")
    plan.add_argument("--model", metavar="NAME", help="the model that --drive moves (default: bass)")
    _deciding(plan)
    for each in (forecast, fit, plan):
        _estimation(each)

    backtest = command("backtest", "score models by rolling-origin cross-validation")
    backtest.add_argument(
        "--models", metavar="A,B", help=f"default: {USUAL_METHODS}; for cohorts, {METHODS_FOR_COHORTS}"
    )
    backtest.add_argument("--min-train", type=int, metavar="N", help="points before the first origin")
    backtest.add_argument("--step", type=int, default=1, metavar="N", help="points between origins")
    backtest.add_argument("--window", type=int, metavar="N", help="train on only the last N points")
    backtest.add_argument("--pool", action="store_true", help="pool each model's series at every origin")
    backtest.add_argument(
        "--uncertainty", choices=["wald", "bootstrap", "bayes"], help="each model's intervals (default: wald)"
    )
    backtest.add_argument("--scores-by", choices=["step", "series", "cutoff"], help="break the scores down")
    backtest.add_argument(
        "--future",
        choices=["hold", "actual"],
        default="hold",
        help="the covariates after each origin: their last values (default), or those that occurred",
    )
    for each in (forecast, update, backtest):
        each.add_argument(
            "--cap",
            action="append",
            metavar="VALUE",
            help="an upper limit for the automatic forecast: a number, SERIES=VALUE, TIME=VALUE or 'none'",
        )
        each.add_argument(
            "--floor", action="append", metavar="VALUE", help="a lower limit, given as --cap is"
        )
        each.add_argument(
            "--ceiling",
            action="append",
            metavar="LO..HI",
            help="what you believe of the highest level, or of lifetime sales; or SERIES=LO..HI",
        )
    for each in (forecast, fit, plan, backtest):
        _common(each)
        _reading(each)

    simulate = command("simulate", "draw a model's curves at given parameters")
    simulate.add_argument("--model", metavar="NAME", required=True, help="see `jaxdiff models`")
    simulate.add_argument(
        "--times", default="0..20", help="FIRST..LAST[:STEP] or a list (default: %(default)s)"
    )
    for each in (forecast, fit, plan, backtest, simulate):
        each.add_argument(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="NAME=VALUE",
            help="fix a parameter (m=100), give it a 90%% prior range (q=0.2..0.6), or set a model's option",
        )
        each.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled programs between runs"
        )
    _app(commands.add_parser("app", help=_APP, description=f"{_APP.capitalize()}."))
    command("models", "list the models")
    command("datasets", "list the bundled data sets").add_argument(
        "--write", metavar="DIR", help="write the manual's users.csv, sales.csv and subscriptions.csv here"
    )
    add = command(
        "devices", "time the JAX core on a GPU against the CPU, and compare the answers"
    ).add_argument
    add("--series", type=int, default=2000, metavar="N", help="how many to simulate (default: 2000)")
    add("--work", nargs="+", choices=["fit", "bootstrap", "backtest"], help="what to time (default: all)")
    return main


def _updating(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED", help="what `jaxdiff forecast --save` wrote; the update replaces it")
    add("source", nargs="?", metavar="FILE", help="the whole history; leave it out to change only settings")
    add("--save", metavar="FILE", help="write the update here, and leave SAVED as it is")
    add("--fail-on-surprise", action="store_true", help="exit with status 3 if a new value was a surprise")
    add("--out", metavar="DIR", help="write the report and its tables")
    add("--workbook", metavar="FILE", help="write the answer and its tables for Excel")
    add("--plot", metavar="FILE", help="draw the earlier forecasts over what happened: PNG, SVG or PDF")
    add("--end", metavar="WHEN", help="read nothing later, such as an unfinished month")
    add("--absent", choices=["zero", "missing"], help="what a period with no row is")
    add("--sheet", help="the sheet to read, if it has another name now")
    add("--horizon", type=int, metavar="N", help="steps to forecast from now on")
    add(
        "--future",
        action="append",
        metavar="NAME=VALUES",
        help="new assumptions about the drivers, or 'none'",
    )
    add("--signups", action="append", metavar="N", help="for cohorts, a new plan for those who will join")


def _adjusting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED", help="what `jaxdiff forecast --save` wrote")
    add(
        "change",
        nargs="?",
        metavar="CHANGE",
        help="such as +10%% or -500; leave it out to list the adjustments",
    )
    add("--start", metavar="WHEN", help="the first period to change (default: the forecast's first)")
    add("--end", metavar="WHEN", help="the last one (default: the change lasts)")
    add("--series", action="append", metavar="NAME", help="change only this series; repeat for more")
    add("--reason", default="", metavar="TEXT", help="why, for the report")
    add("--clear", action="store_true", help="remove the earlier adjustments")


def _app(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("source", nargs="?", metavar="FILE", help="a file or a bundled data set to begin with")
    add("--port", type=int, default=0, metavar="N", help="the port to listen on (default: any that is free)")
    add("--no-browser", action="store_true", help="only print the address")


def _common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--horizon",
        type=int,
        metavar="N",
        help="steps to forecast (default: 5 years, 8 quarters, or else 12)",
    )
    add(
        "--level",
        type=float,
        nargs="+",
        default=USUAL_LEVELS,
        metavar="PERCENT",
        help="intervals (default: 80 95)",
    )
    add("--out", metavar="DIR", help="write the tables and, for a forecast or fit, the report and saved fit")
    add("--plot", metavar="FILE", help="write a chart: PNG, SVG or PDF")
    add(
        "--drive",
        action="append",
        default=[],
        metavar="PARAMETER=COLUMN",
        help="let a column move a model: q=advertising, pace=log(price) or p=spend(advertising)",
    )
    add("--attributes", metavar="A,log(B)", help="with --pool, columns that say why the series differ")
    add("--on", choices=["levels", "increments"], help="fit a model to the levels, or to each period's gain")
    add("--noise", help="normal (default), lognormal, student-t, poisson or negative-binomial")
    add("--drift", action="store_true", help="let a model's market size and pace move over time")
    add("--drifting", metavar="A,B", help="let exactly these parameters move")
    add("--default-priors", action="store_true", help="put weak priors on a model's parameters")
    add(
        "--dtype",
        choices=["float64", "float32"],
        default="float64",
        help="the floating-point precision of a model's fit",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")


def _targets(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("targets and totals").add_argument
    add("--target", type=float, metavar="VALUE", help="say how likely this value is to be reached, and when")
    add(
        "--cumulative",
        action="store_true",
        default=None,
        help="the target is for all sales so far, not one period's",
    )
    add("--change", metavar="NAME", help="say what this parameter or driver must be to reach the target")
    add("--total", action=argparse.BooleanOptionalAction, help="forecast the sum of all series")
    add("--total-by", metavar="COLUMN", help="forecast the sum within each group that this column names")
    add("--total-every", metavar="PERIOD", help="sum into longer periods, such as year")
    add(
        "--weights",
        action="append",
        metavar="COLUMN",
        help="forecast the weighted mean in place of the sum, as rates need; or SERIES=WEIGHT",
    )


def _valuing(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "what customers are worth, and how much to build", "Give one value, or SERIES=VALUE for each."
    ).add_argument
    add(
        "--margin",
        action="append",
        metavar="N",
        help="the profit on a unit sold; for cohorts, from a customer in a period, or 70%% of what they pay",
    )
    add(
        "--leftover-cost",
        action="append",
        metavar="N",
        help="the loss on a unit not sold; with --margin, says how much to build",
    )
    add(
        "--order-until", metavar="WHEN", help="the date that the stock must last until (default: the horizon)"
    )
    add("--acquisition-cost", action="append", metavar="N", help="of winning one customer")
    add("--discount", metavar="RATE", help="default: 10%%/year")


def _deciding(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("decisions", "Each amount is a number or a column.").add_argument
    add("--decide", action="append", required=True, metavar="NAME=LO..HI", help="a driver, and its bounds")
    add(
        "--baseline",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="what the gain is measured against, given as for --future (default: today's value)",
    )
    add("--price", metavar="AMOUNT", help="the price of each sale (default: the driver called price)")
    add("--unit-cost", metavar="AMOUNT", help="of each sale")
    add("--margin", metavar="AMOUNT", help="the profit from each active user in each period")
    add("--spending", metavar="A,B", help="the columns that are paid out (default: every spend(...))")
    add("--customer-value", metavar="N", help="the value of each user who is still active at the horizon")
    add("--budget", action="append", metavar="N", help="the most to spend in all, or NAME=N for each")
    add("--discount", default="0", metavar="RATE", help="such as 10%%/year; a number is for one time unit")
    add(
        "--risk",
        type=float,
        metavar="SHARE",
        help="maximise the mean of the worst SHARE of outcomes, such as 0.2",
    )
    add(
        "--for-series",
        action="append",
        metavar="NAME",
        help="plan only for this series, such as your own firm among its rivals",
    )


def _estimation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("uncertainty").add_argument
    add("--uncertainty", choices=["wald", "bootstrap", "bayes"], help="for a model (default: wald)")
    add(
        "--draws",
        "--replicates",
        type=int,
        default=DEFAULT_DRAWS,
        metavar="N",
        help="replicates, or draws a chain",
    )
    add(
        "--pool",
        action=argparse.BooleanOptionalAction,
        help="let the series learn from each other; by default on for the automatic forecast, and off for a "
        "posterior",
    )
    add("--seed", type=int, default=0, metavar="N")
    add(
        "--future",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a driver's future: hold, a change such as -10%%/year, or values",
    )


def _reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "source",
        metavar="SOURCE",
        help="a CSV, TSV, Excel, ODS, JSON or Parquet file, compressed or not, or a bundled data set",
    )
    add = command.add_argument_group(
        "reading", "Whatever is not given is inferred and reported."
    ).add_argument
    add(
        "--recipe", metavar="FILE", help="the choices that `jaxdiff read --save-recipe` wrote; flags override"
    )
    add("--kind", help="cumulative (a running total), new (each period's sales) or active (current users)")
    add(
        "--time",
        action="append",
        metavar="COLUMN",
        help="the column of numbers or dates; repeat to join several",
    )
    add(
        "--value",
        action="append",
        metavar="COLUMN",
        help="repeat for several; or adopters=COLUMN and active=COLUMN",
    )
    add("--by", action="append", metavar="COLUMN", help="the column that names the series")
    add("--covariates", action="append", metavar="A,B", help="columns of drivers, such as price")
    add(
        "--flows",
        action="append",
        metavar="A,B",
        help="the covariates that add up over a period, as spending does, or (none); the others are averaged",
    )
    add("--launch", action="append", metavar="WHEN", help="a time, SERIES=TIME, or 'estimate'")
    add("--unit", help="the time unit of rates, from hour to year")
    add("--series", action="append", metavar="NAME", help="keep only this series; repeat for more")
    add("--start", metavar="WHEN", help="keep nothing earlier")
    add("--end", metavar="WHEN", help="keep nothing later")
    add("--every", metavar="PERIOD", help="gather rows into each day, week, month, quarter or year")
    add("--count", action="store_true", help="count the rows, as for a log of sign-ups")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep only matching rows; repeat for more")
    add(
        "--cohorts",
        action=argparse.BooleanOptionalAction,
        help="read subscriptions or a retention table as cohorts; --time then names two columns",
    )
    add("--size", metavar="N", help="how many joined each cohort: a number or a column")
    add("--amount", metavar="COLUMN", help="what each subscription pays a period, to forecast revenue")
    add("--since", metavar="WHEN", help="the date from which a list has recorded those who left")
    add(
        "--tenure",
        metavar="COLUMN",
        help="in a list with no dates, the periods that each customer has stayed",
    )
    add("--churned", metavar="COLUMN", help="in such a list, whether each customer has left")
    add(
        "--customer", metavar="COLUMN", help="the customers' IDs, in a log of orders, visits or MRR movements"
    )
    add("--sheet", help="a sheet, a file in an archive or a table in a file, by name or by position from 1")
    add("--cells", metavar="RANGE", help="where the table is, with its header: B5:K40, or B5: to its end")
    add("--header", type=int, metavar="N", help="how many rows the header has, from 0")
    add("--across", action=argparse.BooleanOptionalAction, help="the periods run along the rows")
    add("--time-format", metavar="PATTERN", help="a strptime pattern for the times, with %%q for a quarter")
    add(
        "--missing",
        action="append",
        metavar="WORD",
        help="a word or number that means no value; repeat for more",
    )
    add("--absent", choices=["zero", "missing"], help="what a period with no row is")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=["day-first", "month-first"])
    add("--encoding", help="the text encoding, such as cp1252")
