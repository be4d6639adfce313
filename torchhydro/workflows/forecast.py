"""The next forecast: `forecast` gives it from pretrained weights, and `predict` from a run folder."""

import logging
from pathlib import Path
from typing import Any

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError
from torchhydro.forecaster import Forecaster
from torchhydro.report.outlook import Outlook

log = logging.getLogger("torchhydro")

_ONLY_FOR_TRAINING = ("training", "split", "tune", "compare", "backtest", "pretrain", "parallel", "flow_cuts")
_DATA_ONLY_FOR_TRAINING = ("lags", "input_lags", "scaling")


def forecast(config: Config, **choices: Any) -> Outlook:
    """Forecast the records that a config names, with no training. `choices` are those of `Forecaster.outlook`."""
    if config.data.path is None and "example" not in config.data.model_fields_set:
        raise TorchHydroError("Name the record: torchhydro forecast FILE. To try it out, give data.example=shenandoah.")
    if config.out is not None:
        raise TorchHydroError(
            "forecast writes no folder, so it has no use for out. Write a file with --out forecast.csv"
        )
    outlook = Forecaster.pretrained(config).outlook(**choices)
    unused = [key for key in _ONLY_FOR_TRAINING if key in config.model_fields_set]
    unused += [f"data.{key}" for key in _DATA_ONLY_FOR_TRAINING if key in config.data.model_fields_set]
    if unused:
        outlook.notes.append(f"forecast trains nothing, so these settings were not used: {', '.join(unused)}.")
        log.warning("%s", outlook.notes[-1])
    return outlook


def predict(folder: Path, data: Any, **choices: Any) -> Outlook:
    """Forecast `data` with a run folder's model. `choices` are those of `Forecaster.outlook`."""
    return Forecaster.load(folder).outlook(data, **choices)
