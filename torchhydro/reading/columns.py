"""Finding the columns that a user means."""

import pandas as pd

from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading.record import Reading


def find_column(frame: pd.DataFrame, name: str, key: str) -> str:
    if name in frame.columns:
        return name
    for column in frame.columns:
        if column.strip().casefold() == name.strip().casefold():
            return column
    raise TorchHydroError(f"{key}: there is no column '{name}'. {did_you_mean(name, frame.columns)}")


def choose_target(reading: Reading, target: str | None) -> str:
    if target is not None:
        return find_column(reading.frame, target, "data.target")
    names = list(reading.frame.columns)
    likely = [name for name in names if name.lower() in ("flow", "stage", "q", "discharge")] or names
    if len(likely) > 1:
        raise TorchHydroError(f"Set data.target to the column to forecast: {', '.join(likely)}.")
    return likely[0]
