"""How a file was read, what is in it, and how to train on it."""

import os
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.data.selection import adf, choose_lags
from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, Source, choose_target, quantity_of
from torchhydro.reading.stations.jumps import unit_change_notes
from torchhydro.reading.tables.table import counted
from torchhydro.reading.times.clocks import offset_name
from torchhydro.reading.times.grid import shown
from torchhydro.reading.times.steps import parse_step
from torchhydro.reading.values.columns import likely_targets
from torchhydro.services import read_source
from torchhydro.utils import shell

_MOST_LISTED = 40
_LONGEST_LAG = 30
_ROWS_FOR_STATISTICS = 100_000
_STUCK_STEPS = 30


def describe_source(source: Source, options: ReadOptions, target: str | None) -> str:
    """The text that `torchhydro inspect` prints."""
    data = options if isinstance(options, DataConfig) else DataConfig(**options.model_dump())
    rivers = read_source(source, data, takes_weather=True)
    name, first = next(iter(rivers.items()))
    doubt = []
    try:
        column = choose_target(first, target)
    except TorchHydroError as error:
        if target is not None:
            raise
        usable = [name for name in likely_targets(first) if name in first.frame] or list(first.frame)
        column = max(usable, key=lambda name: first.frame[name].count())
        doubt = [str(error), f"The rest of this page takes '{column}'."]
    sections = {
        f"{len(rivers)} rivers; the first is shown in full": _rivers(rivers, target) if len(rivers) > 1 else [],
        name: [_span(first), *(f"Read as: {'; '.join(first.layout)}.",) * bool(first.layout)],
        "Columns": _columns(first),
        "Left out": [f"{name}: {why}" for name, why in first.frame.attrs["left_out"].items()][:_MOST_LISTED],
        "Notes": _notes(first)[:_MOST_LISTED],
        "Which column?": doubt,
        f"Target: {column}": _gaps(first.frame[column]) + _suspects(first.frame[column]) + _memory(first.frame[column]),
    }
    page = [f"{title}\n{textwrap.indent(chr(10).join(lines), '  ')}" for title, lines in sections.items() if lines]
    # Each gauge of a USGS download has its own name for its flow, and each is found without being named.
    named = column if target is None and all(column in reading.frame for reading in rivers.values()) else target
    if command := _command(source, options, named):
        page.append(f"To train on it\n  {command}")
    return "\n\n".join(page)


def _notes(reading: Reading) -> list[str]:
    return [note for name in reading.frame for note in unit_change_notes(reading.frame[name])] + reading.notes


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    more = len(lines) - 1 - _MOST_LISTED
    return lines if more <= 0 else [*lines[: _MOST_LISTED + 1], f"and {more} more"]


def _step(frame: pd.DataFrame) -> str:
    step = parse_step(frame.index.freqstr)
    if step.first_days:
        return "half a month" if len(step.first_days) == 2 else "a third of a month"
    if step.in_months:
        return counted(step.size // 12, "year") if step.size % 12 == 0 else counted(step.size, "month")
    seconds = step.size // 1_000_000
    units = ((86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second"))
    return next(counted(seconds // length, unit) for length, unit in units if seconds % length == 0)


def _span(reading: Reading) -> str:
    frame = reading.frame
    zone = "" if reading.utc_offset is None else f" ({offset_name(reading.utc_offset)})"
    return (
        f"{shown(frame.index[0])} to {shown(frame.index[-1])}{zone}: {counted(len(frame), 'step')} of {_step(frame)}."
    )


def _rivers(rivers: dict[str, Reading], target: str | None) -> list[str]:
    rows = [("river", "from", "to", "step", "target", "missing", "notes")]
    for name, reading in rivers.items():
        frame = reading.frame
        try:
            column = choose_target(reading, target)
            missing = f"{frame[column].isna().mean():.1%}"
        except TorchHydroError:
            column = missing = "?"
        span = shown(frame.index[0]), shown(frame.index[-1])
        rows.append((name, *span, _step(frame), column, missing, str(len(_notes(reading)))))
    return [*_aligned(rows), "Add data.station=NAME to see another in full."]


def _columns(reading: Reading) -> list[str]:
    rows = [["name", "measures", "unit", "values", "missing", "zeros", "negative", "lowest", "median", "highest"]]
    for name, values in reading.frame.items():
        counts = values.count(), values.isna().sum(), (values == 0).sum(), (values < 0).sum()
        levels = values.min(), values.median(), values.max()
        about = quantity_of(reading, name) or "-", reading.units.get(name, "-")
        rows.append([name, *about, *(f"{n:,}" for n in counts), *(f"{x:.6g}" for x in levels)])
    return _aligned(rows)


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of True starts, and its length."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def _gaps(series: pd.Series) -> list[str]:
    series = series.loc[series.first_valid_index() : series.last_valid_index()]
    starts, lengths = _runs(series.isna().to_numpy())
    span = f"Values from {shown(series.index[0])} to {shown(series.index[-1])}"
    if not len(starts):
        return [f"{span}, with no gaps."]
    longest = ", ".join(
        f"{counted(lengths[i], 'step')} from {shown(series.index[starts[i]])}"
        for i in np.argsort(-lengths, kind="stable")[:3]
    )
    return [f"{span}, with {counted(len(starts), 'gap')} ({lengths.sum() / len(series):.1%}).", f"Longest: {longest}."]


def _suspects(series: pd.Series) -> list[str]:
    """Values worth a look. None is changed: a flood can look like a spike, and a regulated river like a stuck gauge."""
    values, found = series.to_numpy(), []

    def report(what: str, rows: np.ndarray) -> None:
        if len(rows):
            example = f"{values[rows[0]]:.6g} on {shown(series.index[rows[0]])}"
            found.append(f"Suspect: {what} ({len(rows):,}), such as {example}.")

    negative = np.flatnonzero(values < 0)
    if len(negative) < 0.02 * series.count():
        report("rare negative values", negative)
    jump = np.diff(values)
    low, high = np.nanquantile(values, [0.01, 0.99])
    spike = (jump[:-1] * jump[1:] < 0) & (np.minimum(abs(jump[:-1]), abs(jump[1:])) > 10 * (high - low))
    report("one-step spikes over ten times the usual range", np.flatnonzero(spike) + 1)
    dropout = (values[1:-1] == 0) & (low >= 0) & (np.minimum(values[:-2], values[2:]) > series.median())
    report("single zeros between values above the median", np.flatnonzero(dropout) + 1)
    starts, lengths = _runs((jump == 0) & (values[1:] != 0))
    lasting = series.index[starts + lengths] - series.index[starts] >= pd.Timedelta(days=7)
    report(f"runs of {_STUCK_STEPS} or more equal values", starts[(lengths + 1 >= _STUCK_STEPS) & lasting])
    return found or ["No suspect values."]


def _memory(series: pd.Series) -> list[str]:
    values = series.loc[: series.last_valid_index()].to_numpy()[-_ROWS_FOR_STATISTICS:]
    test = adf(values)
    if test is None:
        return ["Stationarity and lags: the record is too short or too regular to tell."]
    verdict = "stationary" if test.stationary else "not shown to be stationary"
    longest = min(_LONGEST_LAG, max(len(values) // 4, 1))
    lags = f"{choose_lags(values, 'pacf', longest)} by PACF, {choose_lags(values, 'mi', longest)} by mutual information"
    figures = f"{test.statistic:.2f}, p = {test.p_value:.2g}"
    if with_trend := adf(values, trend=True):
        figures += f"; with a trend {with_trend.statistic:.2f}, p = {with_trend.p_value:.2g}"
    return [
        f"Stationarity: {verdict} (augmented Dickey-Fuller {figures}).",
        f"Suggested lags, up to {longest}: {lags}. data.lags=pacf chooses them from training rows alone.",
    ]


def _command(source: Source, options: ReadOptions, target: str | None) -> str | None:
    paths = list(source) if isinstance(source, list | tuple) else [source]
    names = [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]
    if len(names) < len(paths):
        return None
    settings: dict[str, Any] = {"path": names if len(names) > 1 else names[0], "target": target}
    settings |= options.model_dump(include={*ReadOptions.model_fields, "since"}, exclude_defaults=True)
    return shell.command("train", settings={f"data.{key}": value for key, value in settings.items()})
