"""Training, validation and test periods, in time order and the same for every river; and held-out rivers."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.config.schema import Config, SplitConfig
from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.reading.basins import choose_basins

_FEWEST_ISSUES = 40


@dataclass(frozen=True)
class Periods:
    """The first time of each period, and the first time after the record."""

    start: pd.Timestamp
    validation: pd.Timestamp
    test: pd.Timestamp
    end: pd.Timestamp


def with_held_out_names(config: Config, rivers: Rivers) -> Config:
    """`config`, with `split.held_out` as a list of the rivers' own names."""
    given, names = config.split.held_out, list(rivers.frames)
    if given is None or given == []:
        return config
    if isinstance(given, float):
        # By name, so that the choice is the same under every seed, and changes little when rivers are added.
        shuffled = sorted(names, key=lambda name: hashlib.sha256(name.encode(errors="replace")).digest())
        given = shuffled[: max(1, round(given * len(names)))]
    held_out = choose_basins(names, given, "split.held_out")
    if len(held_out) == len(names):
        raise TorchHydroError("split.held_out leaves no river to train on. Hold out fewer, or give more rivers.")
    return config.updated({"split.held_out": held_out})


def tested_rivers(names: Iterable[str], split: SplitConfig) -> list[str]:
    """Those whose test period is scored: the held-out rivers if there are any, and otherwise all."""
    return [name for name in names if not split.held_out_names or name in split.held_out_names]


def _issue_times(rivers: Rivers, end: pd.Timestamp) -> np.ndarray:
    """The origins before `end` that any river's archive covers, in order."""
    spans = [rivers.archives[name].before(end).span for name in rivers.frames if name in rivers.archives]
    return np.unique(np.concatenate(spans or [np.zeros(0)]))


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
    if isinstance(split.test, float) and split.test and len(issued := _issue_times(rivers, last)) >= _FEWEST_ISSUES:
        # Only what an archive covers is scored, and it may be a small part of the record.
        test = int(grid.searchsorted(issued[-max(1, round(split.test * len(issued)))], "right"))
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
