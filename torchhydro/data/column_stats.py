"""What is usual for each column of a river: the few numbers that a morning's data are checked against."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import BaseModel

from torchhydro.config.schema import DataConfig
from torchhydro.data.calendar import day_of_year, step_days
from torchhydro.data.rivers import Rivers
from torchhydro.data.variables import Quantity, variables_of
from torchhydro.data.weather_units import certain_rain_unit, certain_temperature_unit

DRY = 1.5
"""The `wetness` that counts as no rain."""
_FEWEST_VALUES = 10
# Each is three times the last, so a change of unit of any age fills most of one span and little of the one before.
_SPAN_DAYS = (7, 21, 63, 189, 365)
_FLOOR_STEPS = 7
_PLATEAU_STEPS = 5
_SAMPLES = 12
_FEWEST_RAIN_STEPS = 12


class ColumnStats(BaseModel, frozen=True):
    """Moves of flow are logarithms of ratios, and of anything else differences."""

    quantity: Quantity
    years: float
    mean: float
    seasons: list[float]
    """For temperature, each month's mean. `low`, `high` and `levels` are then departures from it."""
    low: float
    high: float
    levels: dict[int, tuple[float, float]]
    """For spans of so many steps, the lowest and highest `level`."""
    fall: float
    """How far below the week before it a value lies, once in a thousand steps."""
    rise: float
    dry_rise: float
    """The sharpest rise of all, and of those that came without rain."""
    spike: float
    shift: float
    runs: list[tuple[float, int]]
    """Up to each value, how many steps in a row one reading rarely outlasts."""
    samples: dict[str, float]
    """A few values by time, which show a change of unit or datum in any file that repeats those times."""

    @classmethod
    def learn(
        cls, column: pd.Series, quantity: Quantity, days: float, wet: np.ndarray | None = None, with_levels: bool = True
    ) -> "ColumnStats | None":
        """`days` is the step; `wet` is the river's `wetness`. None if there are too few values."""
        values = column.to_numpy()
        if quantity == "flow" and (values < 0).mean() > 0.02:
            quantity = "stage"
        if quantity in ("flow", "rain"):
            values = np.where(values < 0, np.nan, values)
        present = ~np.isnan(values)
        if present.sum() < _FEWEST_VALUES:
            return None
        known, times = values[present], column.index.to_numpy()[present]
        seasons = _monthly_means(known, times) if quantity == "temperature" else []
        departures = known - seasonal(seasons, times)
        picks = np.linspace(0, len(known) - 1, _SAMPLES).astype(int)
        return cls(
            quantity=quantity,
            years=len(known) * days / 365.25,
            mean=known.mean(),
            seasons=seasons,
            low=departures.min(),
            high=departures.max(),
            levels=level_ranges(departures, quantity, days) if with_levels else {},
            **_sharpest_moves(values, quantity, float(known.mean()), wet),
            runs=_long_runs(known),
            samples=dict(zip(np.datetime_as_string(times[picks], "s").tolist(), known[picks].tolist(), strict=True)),
        )


def learn_column_stats(rivers: Rivers, data: DataConfig) -> dict[str, dict[str, ColumnStats]]:
    """What is usual for each river and column. `data` is a resolved config's, which names the columns."""
    kinds = {name: variable.quantity for name, variable in variables_of(data, rivers.units).items()}
    days = step_days(rivers.step)
    found = {}
    for name, frame in rivers.frames.items():
        wet = wetness(frame, kinds, days)
        each = {column: ColumnStats.learn(frame[column], kind, days, wet) for column, kind in kinds.items()}
        found[name] = {column: usual for column, usual in each.items() if usual}
    return found


def expected_unit(label: str | None, usual: ColumnStats | None, days: float) -> str | None:
    """The training data's `label`; without one, the unit of weather that a year of it leaves in no doubt."""
    if label or usual is None or usual.years < 1:
        return label
    if usual.quantity == "temperature" and usual.seasons:
        return certain_temperature_unit(max(usual.seasons))
    return certain_rain_unit(usual.mean, usual.high) if usual.quantity == "rain" and days == 1 else None


def wetness(frame: pd.DataFrame, kinds: dict[str, Quantity], days: float) -> np.ndarray | None:
    """The rain of the three days up to each step, over that of an average day. None without a rain column."""
    name = next((name for name, kind in kinds.items() if kind == "rain"), None)
    if name is None or days > 1 or np.isnan(rain := frame[name].to_numpy()).all():
        return None
    steps = round(3 / days)
    return np.convolve(rain, np.ones(steps))[: len(rain)] * days / (np.nanmean(rain) or 1.0)


def spans(days: float) -> list[int]:
    return sorted({max(3, round(span / days)) for span in _SPAN_DAYS})


def seasonal(seasons: list[float], times: np.ndarray | pd.DatetimeIndex) -> np.ndarray | float:
    if not seasons:
        return 0.0
    return np.interp(np.arange(367), 15 + 30.44 * np.arange(12), seasons, period=365.25)[day_of_year(times)]


def bend(values: np.ndarray, quantity: Quantity, mean: float) -> np.ndarray:
    """Flow on a log scale that turns linear near zero, where a ratio means little."""
    return np.log(np.maximum(values, 0) + (0.01 * mean or 1.0)) if quantity == "flow" else values


def level(windows: np.ndarray, quantity: Quantity) -> np.ndarray:
    """The median along the last axis. For rain, the depth in which the average drop fell, which a drought leaves be."""
    if quantity != "rain":
        # Several times as fast as np.median, which a check against the record's own past would mostly wait for.
        ordered, count = np.sort(windows), windows.shape[-1]
        return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    enough = ((windows > 0).sum(-1) >= 10) & (windows.shape[-1] >= _FEWEST_RAIN_STEPS)
    return np.where(enough, (windows**2).sum(-1) / np.where(enough, windows.sum(-1), 1), np.nan)


def level_ranges(known: np.ndarray, quantity: Quantity, days: float) -> dict[int, tuple[float, float]]:
    return {span: found for span in spans(days) if (found := level_range(known, quantity, span))}


def level_range(known: np.ndarray, quantity: Quantity, span: int) -> tuple[float, float] | None:
    if len(known) < 2 * span or (quantity == "rain" and span < _FEWEST_RAIN_STEPS):
        return None
    found = level(sliding_window_view(known, span)[:: max(1, span // 4)], quantity)
    found = found[~np.isnan(found)]
    return (float(found.min()), float(found.max())) if len(found) >= 4 else None


def falls(bent: np.ndarray) -> np.ndarray:
    """How far each value lies below the lowest of those just before it. A flood's recession does not count."""
    return np.fmin.reduce([_moved(bent, by) for by in range(1, _FLOOR_STEPS + 1)]) - bent


def spikes(bent: np.ndarray) -> np.ndarray:
    """How far each value stands above both neighbours, where it leaves no recession behind."""
    before, after = _moved(bent, 1), _moved(bent, -1)
    height = bent - np.maximum(before, after)
    return np.where(after - before < 0.1 * height, height, 0.0)


def shifts(bent: np.ndarray) -> np.ndarray:
    """The height of each step up from one plateau to another."""
    before = np.array([_moved(bent, by + 1) for by in range(_PLATEAU_STEPS)])
    after = np.array([_moved(bent, -by) for by in range(_PLATEAU_STEPS)])
    height = after.min(0) - before.max(0)
    return np.where(np.maximum(np.ptp(before, axis=0), np.ptp(after, axis=0)) < 0.25 * height, height, 0.0)


def run_lengths(known: np.ndarray) -> np.ndarray:
    """For how many steps each value has stood."""
    position = np.arange(len(known))
    return position + 1 - np.maximum.accumulate(np.where(np.diff(known, prepend=np.nan) != 0, position, 0))


def _sharpest_moves(values: np.ndarray, quantity: Quantity, mean: float, wet: np.ndarray | None) -> dict[str, Any]:
    """Only a river's moves are checked: weather may do anything from one step to the next."""
    if quantity not in ("flow", "stage"):
        return dict.fromkeys(["fall", "rise", "dry_rise", "spike", "shift"], 0.0)
    bent = bend(values, quantity, mean)
    rises = bent - _moved(bent, 1)
    # One fault in the record must not make the next one usual.
    all_but_two = 1 - 2 / np.count_nonzero(~np.isnan(values))
    return {
        "fall": _rare(falls(bent), min(0.999, all_but_two)),
        "rise": _rare(rises, 1),
        "dry_rise": _rare(rises if wet is None else rises[wet <= DRY], 1),
        "spike": _rare(spikes(bent), 0.9995),
        "shift": _rare(shifts(bent), all_but_two),
    }


def _long_runs(known: np.ndarray) -> list[tuple[float, int]]:
    """Rounding makes long runs at low water, so each band of values has its own length."""
    ordered = np.sort(known)
    lengths, edges = run_lengths(known), np.unique([0.0, *(_quantile(ordered, share) for share in (0.1, 0.3, 0.6, 1))])
    bands = np.searchsorted(edges, known)
    return [(float(edge), int(_rare(lengths[bands == at], 0.995))) for at, edge in enumerate(edges)]


def _monthly_means(known: np.ndarray, times: np.ndarray) -> list[float]:
    months = times.astype("datetime64[M]").view(np.int64) % 12
    counts = np.bincount(months, minlength=12)
    return list(np.bincount(months, known) / counts) if counts.all() else []


def _moved(values: np.ndarray, by: int) -> np.ndarray:
    """Later by so many steps, with NaN in the gap."""
    gap = np.full(abs(by), np.nan)
    return np.concatenate([gap, values])[: len(values)] if by > 0 else np.concatenate([values, gap])[-by:]


def _rare(values: np.ndarray, share: float) -> float:
    values = values[~np.isnan(values)]
    return max(_quantile(np.sort(values), share), 0.0) if len(values) else 0.0


def _quantile(ordered: np.ndarray, share: float) -> float:
    """Of sorted values. On a few thousand, `np.quantile` spends most of its time getting ready."""
    below, part = divmod(share * (len(ordered) - 1), 1)
    low, high = ordered[int(below)], ordered[min(int(below) + 1, len(ordered) - 1)]
    return float(low + (high - low) * part)
