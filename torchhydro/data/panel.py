"""All rivers end to end in flat arrays, so that a row is one position and a window is a slice."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import time_grid
from torchhydro.data.future import ArchivedInputs, FutureInputs
from torchhydro.data.issues import Archive
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import RiverScale


@dataclass(frozen=True)
class Column:
    name: str
    lags: int
    """How many of the newest values the head sees, those known ahead included."""
    ahead: int = 0
    """How far past the origin every lead reads the column."""
    later: int = 0
    """How many more steps are known ahead. Each is shown only to the leads that are not dated before it."""
    optional: bool = False
    """The model does without the column wherever it is missing."""


@dataclass(frozen=True)
class InputLayout:
    """What a forecast needs of a record."""

    columns: list[Column]
    window: int
    horizon: int
    max_gap: int
    from_last_observation: bool = False
    """Empty rows at the end of a record are not bridged, even where nothing is known ahead."""

    @property
    def names(self) -> list[str]:
        """Of the columns, the target first."""
        return [column.name for column in self.columns]


@dataclass(frozen=True)
class RiverSpan:
    """One river's part of a panel, from where every column has begun to its last row."""

    name: str
    river: int
    """Its number in the model."""
    learnt_scale: RiverScale | None
    """None if the model has not been trained on it."""
    start: int
    stop: int

    @property
    def scale(self) -> RiverScale:
        assert self.learnt_scale is not None
        return self.learnt_scale


@dataclass(frozen=True)
class Panel:
    """Each river is followed by `horizon` empty steps, so the targets of any origin can be indexed."""

    layout: InputLayout
    step: str
    spans: list[RiverSpan]
    time: np.ndarray
    river: np.ndarray
    observed: np.ndarray
    """The raw target, NaN where missing. Nothing else is ever scored or learnt."""
    last: np.ndarray
    """The latest observation at each step."""
    complete: np.ndarray
    """A whole window ends here."""
    usable: np.ndarray
    """A forecast can be made here: the window is whole and no lag lies deep in a gap."""
    leads: np.ndarray
    """How many leads can be forecast from here, which is the horizon unless an input known ahead ends sooner."""
    frames: dict[str, pd.DataFrame]
    """The records as they were read."""
    archives: dict[str, Archive]
    """The forecasts that were issued for each river, or nothing."""

    def future(self, river: str, is_forecast: bool = False) -> FutureInputs:
        """What was known ahead at a river's origins. `is_forecast` says that the record's later rows are forecasts."""
        if river not in self.archives:
            return FutureInputs(self.frames[river], is_forecast)
        future = ArchivedInputs(self.frames[river], is_forecast, columns=self.archives[river].columns)
        return replace(future, is_forecast=is_forecast or bool(future.inputs))

    def with_issues(self, origins: np.ndarray) -> np.ndarray:
        """Those of the sorted `origins` at which forecasts were being issued. Without an archive, all of them."""
        kept = np.ones(len(origins), bool)
        for span, rows in self.by_river(origins) if self.archives else []:
            kept[rows] = self.archives[span.name].covers(self.time[origins[rows]])
        return origins[kept]

    def scaled(self, at: int) -> np.ndarray:
        """A column at every position: scaled, filled forward, and moved back by as much as it is known ahead.

        It is made on each call, as only the features need it and a large network's would stay in memory for nothing.
        """
        column, values = self.layout.columns[at], np.empty(len(self.time))
        for span in self.spans:
            frame = self.frames[span.name]
            raw = _padded(frame, column, self.layout.horizon)
            filled = raw[np.maximum(latest_observed(raw), 0)[column.ahead :]]
            own = slice(span.stop - len(frame), span.stop + self.layout.horizon)
            values[own] = np.nan_to_num(span.scale.scalers[at].scale(filled), copy=False)
        return values

    def origins(self, start: pd.Timestamp | None, end: pd.Timestamp) -> np.ndarray:
        """The usable positions whose first forecast step lies from `start` to before `end`."""
        inside = self.usable[:-1] & (self.time[1:] < end.to_datetime64())
        return np.flatnonzero(inside if start is None else inside & (self.time[1:] >= start.to_datetime64()))

    def ahead_of(self, origins: np.ndarray) -> np.ndarray:
        """`(origin, lead)`: the positions being forecast."""
        return origins[:, None] + np.arange(1, self.layout.horizon + 1)

    def targets(self, origins: np.ndarray, end: pd.Timestamp) -> np.ndarray:
        """`(origin, lead)`: what was observed, NaN from `end` on and where no forecast can be made."""
        ahead = self.ahead_of(origins)
        return np.where((self.time[ahead] < end.to_datetime64()) & self.covered(origins), self.observed[ahead], np.nan)

    def covered(self, origins: np.ndarray) -> np.ndarray:
        """`(origin, lead)`: whether the inputs known ahead reach that lead."""
        return np.arange(self.layout.horizon) < self.leads[origins, None]

    def by_river(self, origins: np.ndarray) -> Iterator[tuple[RiverSpan, slice]]:
        """Each river that has some of the sorted `origins`, and where in `origins` they lie."""
        for span in self.spans:
            first, last = np.searchsorted(origins, [span.start, span.stop])
            if last > first:
                yield span, slice(first, last)

    def rows(self, span: RiverSpan, origins: np.ndarray) -> np.ndarray:
        """Where positions lie in their river's frame."""
        return origins - span.stop + len(self.frames[span.name])

    def history(self, span: RiverSpan, origins: np.ndarray, steps: int) -> np.ndarray:
        """`(origin, steps)`: the latest raw values, oldest first."""
        return self.last[np.maximum(origins[:, None] + np.arange(1 - steps, 1), span.start)]


def build_panel(rivers: Rivers, layout: InputLayout, scales: dict[str, RiverScale]) -> Panel:
    """`scales` holds every river of a trained model, in the model's order. An untrained one has none."""
    numbers = {name: number for number, name in enumerate(scales or rivers.frames)}
    length = sum(len(frame) + layout.horizon for frame in rivers.frames.values())
    spans, offset, arrays = [], 0, dict[str, np.ndarray]()
    for name, frame in rivers.frames.items():
        piece, begun = _river_arrays(frame, rivers.step, layout)
        piece["river"] = np.full(len(piece["time"]), numbers[name], dtype=np.int32)
        arrays = arrays or {key: np.empty(length, values.dtype) for key, values in piece.items()}
        for key, values in piece.items():
            arrays[key][offset : offset + len(values)] = values
        spans.append(RiverSpan(name, numbers[name], scales.get(name), offset + begun, offset + len(frame)))
        offset += len(piece["time"])
    names = {name: name for name in layout.names}
    archives = {name: rivers.archives[name].under_names(names) for name in rivers.frames if name in rivers.archives}
    return Panel(layout, rivers.step, spans, frames=rivers.frames, archives=archives, **arrays)


def latest_observed(values: np.ndarray) -> np.ndarray:
    """At each step, the position of the latest value that is not missing; -1 before the first."""
    return np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))


def _padded(frame: pd.DataFrame, column: Column, horizon: int) -> np.ndarray:
    return np.concatenate([frame[column.name].to_numpy(), np.full(horizon + column.ahead, np.nan)])


def _river_arrays(frame: pd.DataFrame, step: str, layout: InputLayout) -> tuple[dict[str, np.ndarray], int]:
    rows, length = len(frame), len(frame) + layout.horizon
    position = np.arange(length)
    begun, fresh = 0, np.ones(length, dtype=bool)
    leads = np.full(length, layout.horizon, dtype=np.int16)
    arrays = {}
    for at, column in enumerate(layout.columns):
        if column.optional:
            continue
        raw = _padded(frame, column, layout.horizon)
        source = latest_observed(raw)
        age = np.where(source < 0, np.inf, np.arange(len(raw)) - source)
        begun = max(begun, int(np.searchsorted(source, 0)) - column.ahead)
        # What is declared known ahead must really be there; only the past is bridged.
        fresh &= (_none_among_latest(age > layout.max_gap, column.lags) & _none_among_latest(age > 0, column.ahead))[
            column.ahead :
        ]
        if column.later:
            gaps = np.flatnonzero(np.isnan(raw))
            leads = np.minimum(leads, gaps[gaps.searchsorted(position + 1)] - position - 1).astype(np.int16)
        if at == 0:
            arrays = {"observed": raw, "last": raw[np.maximum(source, 0)]}
    times = time_grid(frame.index[0], periods=length, step=step).as_unit("us")
    complete = (position >= begun + layout.window - 1) & (position < rows)
    arrays |= {"time": times.to_numpy(), "leads": leads}
    return arrays | {"complete": complete, "usable": complete & fresh}, min(begun, rows)


def _none_among_latest(flags: np.ndarray, count: int) -> np.ndarray:
    position = np.arange(len(flags))
    return position - np.maximum.accumulate(np.where(flags, position, -count)) >= count
