"""Causal forecasts of river flow and stage."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchhydro.errors import TorchHydroError

if TYPE_CHECKING:
    from torchhydro.evaluation.lookahead import check_lookahead
    from torchhydro.forecaster import Forecaster
    from torchhydro.reading import read_record

__all__ = ["Forecaster", "TorchHydroError", "check_lookahead", "read_record"]

# Imported on first use, so that the command line answers without waiting for torch or pandas.
_HOMES = {
    "Forecaster": "torchhydro.forecaster",
    "check_lookahead": "torchhydro.evaluation.lookahead",
    "read_record": "torchhydro.reading",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("torchhydro-forecast")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchhydro' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
