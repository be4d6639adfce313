"""Detects a change of unit partway through a record, which nothing in the file announces."""

import numpy as np
import pandas as pd

from torchhydro.reading import words
from torchhydro.reading.tables.table import quoted
from torchhydro.reading.times.grid import shown

_FACTORS = np.log([35.3, 86.4, 1000])
_LEAST_STEPS = 12
_MOST_CANDIDATES = 30
_SEASONS = np.timedelta64(3 * 365, "D")


def unit_change_notes(series: pd.Series) -> list[str]:
    """A note if the values jump by a factor between two units, and low, middle and high values all stay so moved.

    A flood also jumps, but it falls again; and a dry season's low values come back each year.
    """
    name = str(series.name)
    if name in words.WEATHER and name not in words.FLOW_OR_STAGE:
        return []
    values = series.to_numpy()
    positive = np.flatnonzero(values > 0)
    logs = np.log(values[positive])
    jumps = np.diff(logs)
    rows = np.flatnonzero(np.abs(jumps) > np.log(10)) + 1
    rows = rows[(rows >= _LEAST_STEPS) & (rows <= len(logs) - _LEAST_STEPS)]
    if not len(rows):
        return []
    sums = np.cumsum(logs - logs.mean())[rows - 1]
    contrast = np.abs(sums) / np.sqrt(rows * (len(logs) - rows))
    rows = rows[np.argsort(-contrast)[:_MOST_CANDIDATES]]
    rows = rows[np.abs(_FACTORS - np.abs(jumps[rows - 1, None])).min(axis=1) < np.log(4)]
    times, ranks = series.index.to_numpy()[positive], np.argsort(logs)
    ordered = logs[ranks]
    for row in rows.tolist():
        sign = np.sign(jumps[row - 1])
        # The end of a drought of years passes the later tests, but not one of the whole record.
        earlier = ranks < row
        if sign * (_middle(ordered[~earlier]) - _middle(ordered[earlier])) <= np.log(12):
            continue
        first, last = times.searchsorted([times[row] - _SEASONS, times[row] + _SEASONS])
        before, after = logs[min(first, row - _LEAST_STEPS) : row], logs[row : max(last, row + _LEAST_STEPS)]
        shifts = sign * (np.quantile(after, [0.1, 0.5, 0.9]) - np.quantile(before, [0.1, 0.5, 0.9]))
        lower, upper = (before, after) if sign > 0 else (after, before)
        apart = np.quantile(upper, 0.02) > np.quantile(lower, 0.98)
        whole_years = min(times[row] - times[0], times[-1] - times[row]) > _SEASONS / 3
        if shifts[1] > np.log(12) and (apart or (whole_years and shifts.min() > np.log(10))):
            return [
                f"{quoted(name)} {'rises' if sign > 0 else 'falls'} from {values[positive[row - 1]]:.6g} to "
                f"{values[positive[row]]:.6g} on {shown(series.index[positive[row]])} and stays about "
                f"{np.exp(shifts[1]):,.0f} times {'higher' if sign > 0 else 'lower'}. If its unit changes there "
                "(1 m3/s is 35.3 ft3/s or 1,000 l/s), convert one part or cut it off. Nothing was changed."
            ]
    return []


def _middle(ordered: np.ndarray) -> float:
    """The median of values that are already sorted."""
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
