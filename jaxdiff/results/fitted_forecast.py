"""The `Forecast` of a fitted model."""

from jaxdiff.errors import unknown
from jaxdiff.results.forecast import Forecast, assembled
from jaxdiff.results.futures.forecasts import paths_of, predict
from jaxdiff.results.futures.scenario import Scenario, stated_futures
from jaxdiff.results.inference.inference import Inference
from jaxdiff.results.tables import estimates


def fitted_forecast(
    inference: Inference,
    horizon: int,
    levels: tuple[float, ...],
    covariates: Scenario | None,
    output: str | None = None,
) -> Forecast:
    channels = inference.problem.data.channels
    if output not in (None, *channels):
        raise unknown("observed output", output, channels)
    channel = channels.index(output) if output else -1
    bands = predict(inference, horizon, levels, covariates, channel)
    futures = stated_futures(inference.problem, inference.solved, horizon, covariates)
    notes = [f"Assumed {name}: {words}." for name, words in futures.items()]
    paths = paths_of(inference, horizon, covariates, channel)
    statuses = estimates.statuses(inference)
    return assembled(paths.data, inference.title, statuses, bands, levels, notes, paths)
