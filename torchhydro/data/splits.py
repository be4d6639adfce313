"""Training, validation and test periods, in time order and the same for every river."""

from dataclasses import dataclass

import pandas as pd

from torchhydro.config.schema import SplitConfig
from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError


@dataclass(frozen=True)
class Periods:
    """The first time of each period, and the first time after the record."""

    start: pd.Timestamp
    validation: pd.Timestamp
    test: pd.Timestamp
    end: pd.Timestamp


def split_periods(rivers: Rivers, split: SplitConfig) -> Periods:
    target = rivers.columns[0]
    spans = [frame.index[frame[target].notna()] for frame in rivers.frames.values()]
    spans = [span for span in spans if len(span)]
    if not spans:
        raise TorchHydroError(f"The column '{target}' holds no values. Set data.target to one that does.")
    first, last = min(span[0] for span in spans), max(span[-1] for span in spans)
    grid = time_grid(first, last, step=rivers.step)
    steps = len(grid)
    grid = grid.append(pd.DatetimeIndex([grid[-1] + grid.freq]))

    def boundary(given: float | str, end: int, key: str) -> int:
        if isinstance(given, float):
            return end - (max(1, round(given * steps)) if given else 0)
        if not first < pd.Timestamp(given) <= last:
            raise TorchHydroError(
                f"split.{key} = {given} lies outside the record, which runs from {show_time(first)} to "
                f"{show_time(last)}. Give a date within it, or a share such as 0.2."
            )
        return int(grid.searchsorted(pd.Timestamp(given)))

    test = boundary(split.test, steps, "test")
    validation = boundary(split.validation, test, "validation")
    if validation > test:
        raise TorchHydroError(
            f"Validation ({split.validation}) would start after the test period ({show_time(grid[test])}). "
            "Set split.validation earlier or split.test later."
        )
    if validation < 1:
        raise TorchHydroError(
            f"split.validation and split.test leave none of the record's {steps} steps for training. "
            "Make them smaller, or use a longer record."
        )
    return Periods(grid[0], grid[validation], grid[test], grid[steps])
