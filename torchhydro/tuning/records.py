"""The data that trials see: the record before the test period, cut into folds that are the same for every trial."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config import Config
from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import Periods
from torchhydro.errors import TorchHydroError
from torchhydro.tuning.quiet import without_notes

ROW = ["series", "origin", "lead"]

_EARLIER_FOLDS = 2
# A fit on less than this share of the training period says little about the model that will be used.
_LEAST_TRAINING = 0.4


@dataclass(frozen=True)
class TuningData:
    """The records, loaded once for all the trials of a sweep."""

    rivers: Rivers
    """The records, with every column that any trial reads."""
    columns: dict[str, str]
    """For each input's name in a config, the column that it was matched to."""
    unasked: list[str]
    """The input columns that a config gets if it lists none, as with a bundled example."""

    @classmethod
    def load(cls, config: Config, rivers: Rivers, searched: Iterable[str], source: Any = None) -> "TuningData":
        """`rivers` holds the columns that `config` asks for, and `searched` names those of the search space."""
        own = rivers.columns[1:]
        names = own if config.data.inputs is None else [entry.name for entry in config.data.inputs]
        if added := [name for name in searched if name not in names]:
            names = [*names, *added]
            with without_notes():
                rivers = load_rivers(config.updated({"data.inputs": names}).data, source)
        return cls(rivers, dict(zip(names, rivers.columns[1:], strict=True)), own if config.data.inputs is None else [])

    def before(self, time: pd.Timestamp) -> "TuningData":
        return replace(self, rivers=self.rivers.before(time))

    def of(self, config: Config) -> Rivers:
        """The records with only the columns that a trial's `config` reads."""
        inputs = config.data.inputs
        columns = self.rivers.columns[:1]
        columns += self.unasked if inputs is None else [self.columns[entry.name] for entry in inputs]
        return self.rivers.with_columns(columns)


@dataclass(frozen=True)
class Fold:
    """One period on which trials are scored, with the data to train on before it."""

    records: TuningData
    """The records, up to the end of this fold."""
    held_out: pd.Timestamp
    """The first time that is not trained on."""
    rows: pd.DataFrame
    """The rows that every trial is scored on: `observed` and `persistence`, indexed by series, origin and lead."""

    def span(self) -> list[str]:
        """The first and last origin."""
        origins = self.rows.index.get_level_values("origin")
        return [origins.min().isoformat(), origins.max().isoformat()]


def make_folds(config: Config, records: TuningData, periods: Periods) -> list[Fold]:
    """The folds that trials are scored on: the validation period, or `tune.folds` blocks before the test period."""
    count = config.tune.folds
    gap = config.tune.gap if config.tune.gap is not None else config.horizon * (count > 1)
    times = time_grid(periods.start, periods.test, step=records.rivers.step)
    steps = len(times) - 1
    if count == 1:
        if periods.validation == periods.test:
            raise TorchHydroError("A sweep needs rows to score its trials on. Set split.validation, or tune.folds=3.")
        # The training period stays as `train` has it, so the gap comes out of validation.
        blocks = [(int(times.searchsorted(periods.validation)) + gap, steps)]
    else:
        size = steps // (count + 1)
        blocks = [(steps - left * size, steps - (left - 1) * size) for left in range(count, 0, -1)]
    if not gap < blocks[0][0] < blocks[0][1]:
        raise TorchHydroError(
            f"The {steps} steps before the test period are too few for tune.folds={count} with a gap of {gap}. "
            "Make tune.folds or tune.gap smaller."
        )
    return [_fold(records, times[start - gap : end + 1], gap, config) for start, end in blocks]


def earlier_folds(config: Config, records: TuningData, periods: Periods) -> list[Fold]:
    """Extra folds for the final round, oldest first, on which no trial was scored.

    They are as long as the validation period, and come just before it.
    """
    if config.tune.folds > 1:
        return []
    times = time_grid(periods.start, periods.test, step=records.rivers.step)
    training, gap = int(times.searchsorted(periods.validation)), config.tune.gap or 0
    size = len(times) - 1 - training
    folds = []
    for start in range(training - _EARLIER_FOLDS * size, training, size):
        if start >= _LEAST_TRAINING * training:
            with suppress(TorchHydroError):  # A block may lie in a gap of the record.
                folds.append(_fold(records, times[start : start + size + 1], gap, config))
    return folds


def _fold(records: TuningData, times: pd.DatetimeIndex, gap: int, config: Config) -> Fold:
    """The fold whose `times` run from the first step after training to the first step after the fold."""
    visible = records.before(times[-1])
    seen = visible.rivers.only(name for name in visible.rivers.frames if name not in config.split.held_out_names)
    rows = _scored_rows(seen if seen.frames else visible.rivers, times[0], times[gap], config.horizon)
    if rows.empty:
        raise TorchHydroError(
            f"There is nothing to score trials on from {show_time(times[gap])} to {show_time(times[-2])}: "
            "no two steps in a row were observed. Change split.validation or tune.folds."
        )
    return Fold(visible, times[0], rows)


def _scored_rows(rivers: Rivers, held_out: pd.Timestamp, start: pd.Timestamp, horizon: int) -> pd.DataFrame:
    """Every origin and lead with an observation from `start` on, for the rivers that vary before `held_out`."""
    tables = []
    for name, frame in rivers.frames.items():
        target = frame.iloc[:, 0]
        if target[target.index < held_out].nunique() < 2:
            continue  # No trial can learn this river.
        origins = np.arange(frame.index.searchsorted(start) - 1, len(frame))
        if name in rivers.archives:
            origins = origins[rivers.archives[name].covers(frame.index.to_numpy()[origins])]
        for lead in range(1, horizon + 1):
            columns = {"observed": target.shift(-lead).to_numpy()[origins], "persistence": target.to_numpy()[origins]}
            tables.append(pd.DataFrame({"series": name, "origin": frame.index[origins], "lead": lead, **columns}))
    if not tables:
        raise TorchHydroError(
            f"'{rivers.columns[0]}' is empty or constant before {show_time(held_out)}, so trials have nothing to learn "
            "from. Check data.target, move split.validation later, or use fewer tune.folds."
        )
    return pd.concat(tables).dropna().set_index(ROW)
