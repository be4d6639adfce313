"""From a source to one regular record per river."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading.record import Reading


def _regular(frame: pd.DataFrame, step: str | None) -> Reading:
    if not isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.set_index(pd.DatetimeIndex(frame.iloc[:, 0])).iloc[:, 1:]
    frame = frame.sort_index().select_dtypes("number").astype("float64").rename(columns=str)
    inferred = pd.infer_freq(frame.index[:3]) if len(frame) > 2 else step
    return Reading(frame.asfreq(inferred or "D"))


def read_rivers(source: Any, options: ReadOptions, step: str | None = None) -> dict[str, Reading]:
    if isinstance(source, pd.DataFrame):
        return {"river": _regular(source, step)}
    if isinstance(source, Mapping):
        return {str(name): _regular(frame, step) for name, frame in source.items()}
    path = Path(source)
    if not path.exists():
        raise TorchHydroError(f"There is no file {path}. Check data.path.")
    files = sorted(path.glob("*.csv")) if path.is_dir() else [path]
    return {file.stem: _regular(pd.read_csv(file), step) for file in files}


def read_record(source: Any, **options: Any) -> pd.DataFrame:
    return next(iter(read_rivers(source, ReadOptions(**options)).values())).frame
