"""Fits as pure functions of arrays, for use under `jit`, `vmap`, `grad` and sharding."""

from jaxdiff.core.functions import backtest, bootstrap, fit, log_density

__all__ = ["backtest", "bootstrap", "fit", "log_density"]
