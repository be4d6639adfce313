"""Causal forecasts of river flow and stage."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchhydro.errors import TorchHydroError
from torchhydro.registry import register_head, register_layer, register_loss, register_objective

if TYPE_CHECKING:
    from torchhydro.data.bundled import example_record
    from torchhydro.evaluation.lookahead import check_lookahead
    from torchhydro.forecaster import Forecaster
    from torchhydro.layers.transformer import LayerTransformer
    from torchhydro.results.result import Result
    from torchhydro.services import read_record
    from torchhydro.training.callbacks import TensorBoardPlots
    from torchhydro.training.data_module import RiverDataModule
    from torchhydro.training.module import ForecastModule
    from torchhydro.workflows.audit import audit
    from torchhydro.workflows.backtest import backtest
    from torchhydro.workflows.compare import compare
    from torchhydro.workflows.decompose import decompose
    from torchhydro.workflows.train import train
    from torchhydro.workflows.tune import tune
    from torchhydro.workflows.verify import verify

__all__ = [
    "ForecastModule", "Forecaster", "LayerTransformer", "Result", "RiverDataModule", "TensorBoardPlots",
    "TorchHydroError", "audit", "backtest", "check_lookahead", "compare", "decompose", "example_record", "read_record",
    "register_head", "register_layer", "register_loss", "register_objective", "train", "tune", "verify",
]  # fmt: skip

# Imported on first use, so that the command line answers without waiting for torch or pandas.
_MODULES = {
    "ForecastModule": "training.module",
    "Forecaster": "forecaster",
    "LayerTransformer": "layers.transformer",
    "Result": "results.result",
    "RiverDataModule": "training.data_module",
    "TensorBoardPlots": "training.callbacks",
    "check_lookahead": "evaluation.lookahead",
    "example_record": "data.bundled",
    "read_record": "services",
    **{name: f"workflows.{name}" for name in ("audit", "backtest", "compare", "decompose", "train", "tune", "verify")},
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("torchhydro-forecast")
    if name in ("baselines", "heads", "layers", "settings", "testing"):
        return import_module(f"torchhydro.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'torchhydro' has no attribute '{name}'")
    return getattr(import_module(f"torchhydro.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
