"""Values that stand in for an input which is missing, so that a failed gauge or download never costs the forecast.

They are scenarios taken from what followed similar times in the record. The forecast mixes them into one range.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.future import FutureInputs
from torchhydro.data.panel import Column, latest_observed
from torchhydro.data.rivers import Fault
from torchhydro.model.spec import ModelSpec
from torchhydro.reading import Ensemble

STAND_IN_WIDENING = 1.25
"""A dozen scenarios miss the rare storm, so the range around each is this much wider than with the real values."""
_SCENARIOS = 12
_SIMILAR_TIMES = 60
_MOST_SEARCHED = 50_000


def with_stand_ins(future: FutureInputs, spec: ModelSpec, river: str, row: int) -> tuple[FutureInputs, list[Fault]]:
    """`future` with scenarios for what a forecast from `row` cannot do without, and a warning for each such input."""
    frame, layout = future.record, spec.layout
    required = [column for column in layout.columns[1:] if not column.optional]
    if not required:
        return future, []
    times = time_grid(frame.index[0], periods=max(len(frame), row + 1 + layout.horizon), step=spec.step)
    frame = frame.reindex(times.as_unit(frame.index.unit))
    count = future.scenarios if future.ensemble else _SCENARIOS
    given = future.ensemble.columns if future.ensemble else {}
    columns, warnings = {name: values.reindex(frame.index) for name, values in given.items()}, []
    for column in required:
        name = column.name
        known = frame[name].to_numpy()[: row + 1 + column.ahead + column.later]
        if not len(missing := _missing_rows(known, column, row, layout.window, layout.max_gap)):
            continue
        values = columns[name].to_numpy().copy() if name in columns else frame[[name]].to_numpy().repeat(count, 1)
        is_rain, target = spec.variables[name].quantity == "rain", frame[spec.target].to_numpy()[: row + 1]
        for gap in np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1):
            scenarios = _from_record(known, gap, target, is_rain, count)
            if scenarios is None:
                scenarios = _from_training(spec, river, name, gap, target, count)
            values[gap] = np.where(np.isnan(values[gap]), scenarios, values[gap])
        frame[name], columns[name] = values.mean(1), pd.DataFrame(values, frame.index)
        first, last = show_time(times[missing[0]]), show_time(times[missing[-1]])
        when = f"on {first}" if len(missing) == 1 else f"for {len(missing)} steps from {first} to {last}"
        warnings.append(
            Fault(
                "gap",
                f"'{name}' is missing {when}. Values that the record makes likely stand in for it, so the forecast "
                "is less accurate, and its range is wider. Add the real values if you can.",
                name,
            )
        )
    return replace(future, record=frame, ensemble=Ensemble(count, columns)) if warnings else future, warnings


def _missing_rows(known: np.ndarray, column: Column, row: int, window: int, max_gap: int) -> np.ndarray:
    """The rows of a column to fill. A short gap in the past is bridged, and inputs that end early end the forecast."""
    rows, source = np.arange(len(known)), latest_observed(known)
    is_missing = np.isnan(known)
    among_lags = (rows > row + column.ahead - column.lags) & (rows <= row)
    too_old = among_lags & (rows - source > max_gap)
    in_long_gap = is_missing & np.isin(source, source[too_old]) & (rows > row - window) & (rows <= row)
    before_first = (source < 0) & (rows > row - window)
    later = rows > row
    ends_early = (rows > source[-1]) & (source[-1] > row)
    return np.flatnonzero(in_long_gap | before_first | (is_missing & later & ~ends_early))


def _from_record(
    known: np.ndarray, gap: np.ndarray, target: np.ndarray, is_rain: bool, count: int
) -> np.ndarray | None:
    """`(step, scenario)` values for the consecutive rows `gap` of a column, from the lowest scenario to the highest.

    Args:
        known: The column, as far as the forecast may read it.
        gap: The rows to fill.
        target: The river being forecast, up to the origin. What it did during the gap helps to find similar times.
        is_rain: Rain is copied from similar times. Anything else changes from its last value as it did then.
        count: How many scenarios.

    Returns:
        None if the column has too few values of its own.
    """
    seen, ranks = np.flatnonzero(~np.isnan(known)), (np.arange(count) + 0.5) / count
    before = int(latest_observed(known)[gap[0]])
    if not is_rain and before >= 0 and seen[-1] > gap[-1]:
        return np.interp(gap, seen, known[seen])[:, None].repeat(count, 1)
    paths = _likely_paths(known, before, gap - before, target, is_rain) if before >= 2 else np.zeros((0, 0))
    if len(paths) < count:
        return None
    return paths[paths.sum(1).argsort(kind="stable")[(ranks * len(paths)).astype(int)]].T


def _from_training(
    spec: ModelSpec, river: str, name: str, gap: np.ndarray, target: np.ndarray, count: int
) -> np.ndarray:
    """The same from what training learnt of the column. Another gauge is taken to rise and fall with the target."""
    stats, ranks = spec.usual.get(river, {}), (np.arange(count) + 0.5) / count
    usual, target_usual = stats.get(name), stats.get(spec.target)
    if usual is None or target_usual is None:
        return np.tile(spec.scalers(river)[name].unscale(4 * (ranks - 0.5)), (len(gap), 1))
    spread = np.tile(np.quantile(list(usual.samples.values()), ranks), (len(gap), 1))
    if usual.quantity in ("rain", "temperature"):
        return spread
    latest = target[latest_observed(target)[np.minimum(gap, len(target) - 1)]]
    height = np.nan_to_num(latest - target_usual.mean) / (target_usual.high - target_usual.mean)
    return np.maximum(spread + np.outer(height * (usual.high - usual.mean), 2 * ranks), usual.low)


def _likely_paths(known: np.ndarray, now: int, offsets: np.ndarray, target: np.ndarray, is_rain: bool) -> np.ndarray:
    """`(path, step)`: a column's values at the `offsets` after row `now`, going by earlier rows that were like it."""
    starts = np.arange(max(2, now - _MOST_SEARCHED), min(now, len(target) - 1) - offsets[-1] + 1)
    gaps = np.concatenate([[0], np.isnan(known).cumsum()])
    starts = starts[gaps[starts + offsets[-1] + 1] == gaps[starts - 2]]
    paths, rows = known[np.add.outer(starts, offsets)], np.append(starts, now)
    if not len(starts):
        return paths
    described = [known[rows] + known[rows - 1] + known[rows - 2]]
    described += [] if is_rain else [known[rows] - known[rows - 2]]
    if (since := min(len(target) - 1 - now, offsets[-1])) > 0:
        described.append(target[rows + since] - target[rows])
    traits = np.nan_to_num(np.array(described).T)
    traits = (traits - traits.mean(0)) / (traits.std(0) + 1e-12)
    distance = np.square(traits[:-1] - traits[-1]).sum(1)
    similar = distance <= np.sort(distance)[:_SIMILAR_TIMES][-1]
    if is_rain:
        return paths[similar]
    # In a great flood no earlier time is similar, so a regression makes up the difference, and the spread grows too.
    changes = paths - known[starts, None]
    slopes = np.linalg.lstsq(traits[:-1], changes - changes.mean(0))[0]
    changes = changes[similar] + (traits[-1] - traits[:-1][similar]) @ slopes
    size = np.linalg.norm(traits, axis=1) + 1
    spread = (changes - changes.mean(0)) * max(size[-1] / size[:-1][similar].mean(), 1)
    return np.maximum(known[now] + changes.mean(0) + spread, np.nanmin(known))
