from .nixtla import NixtlaModel as NixtlaModel
from .nixtla import nixtla_forecast as nixtla_forecast
from .sktime_forecaster import SktimeForecaster as SktimeForecaster
