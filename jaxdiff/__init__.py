"""Forecast how products, services and technologies spread, and how their users leave."""

from time import time as _now

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, so the command's help needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_IMPORTED_AT = _now()
__version__ = "0.3.0"
