"""Warnings that a record, though it may be right, gives a model too little to go on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.data.column_stats import ColumnStats
from torchhydro.data.rivers import Fault
from torchhydro.operations.checks.unit_shifts import rough
from torchhydro.reading import Quantity

_REMEMBERED_DAYS = 3660
_FEWEST_MOVES = 10
_LATEST_READINGS = 7
_LONG_GAP = 60
_FEWEST_RAIN_DAYS = 30
_FLOOD_DAYS = 15
_BEYOND_RECORD = 2.0
_FEWEST_YEARS = 2
_QUIETER, _QUIETER_THAN_ANY = 0.05, 0.15


def thin_evidence(
    frame: pd.DataFrame, row: int, kinds: dict[str, Quantity], days: float, usual: ColumnStats | None
) -> Iterator[Fault]:
    """The reasons why a forecast from one row of a river's record is less sure than most.

    Args:
        frame: The record, with the target first.
        row: The origin.
        kinds: What each column measures.
        days: The length of a step.
        usual: What the model learnt of the target. None if it was not trained, and so knows only this record.
    """
    target = str(frame.columns[0])
    values = frame[target].to_numpy()[: row + 1]
    if message := _few_readings(target, values, frame.index, days, usual is not None):
        yield Fault("thin_record", f"{message} The forecast is a rough one: do not rely on its range.", target)
    elif message := _unlike_the_past(target, values, kinds[target] == "flow", days, usual):
        yield Fault("unlike_record", message, target)
    if usual is None and (rain := next((name for name in kinds if kinds[name] == "rain"), None)):
        has_rain = ~np.isnan(frame[rain].to_numpy())
        past = int(has_rain[: row + 1].sum())
        if has_rain.any() and past * days < _FEWEST_RAIN_DAYS and 2 * past < np.count_nonzero(~np.isnan(values)):
            yield Fault(
                "thin_record",
                f"'{rain}' has only {past} values up to {show_time(frame.index[row])}, too few to show how this river "
                "answers rain, so it is taken to answer as an average river does. Add a year or more of past weather.",
                rain,
            )


def _few_readings(name: str, values: np.ndarray, times: pd.DatetimeIndex, days: float, is_trained: bool) -> str | None:
    read = np.flatnonzero(~np.isnan(values))
    spacing = np.diff(read[-_LATEST_READINGS:])
    if len(spacing) and spacing.max() > _LONG_GAP:
        resumed = read[-len(spacing) :][spacing.argmax()]
        return (
            f"'{name}' began again on {show_time(times[resumed])} after a gap of {spacing.max() - 1} steps, so "
            "little is known of the river as it is today."
        )
    if len(spacing) > 2 and (spacing > 1).mean() > 0.75:
        return (
            f"'{name}' has lately been read only every {np.median(spacing):g} steps, so rises between the "
            "readings go unseen. Give every reading, or forecast at a longer step with data.resample."
        )
    remembered = values[read[read >= len(values) - max(_REMEMBERED_DAYS / days, 100)]]
    if not is_trained and (moves := np.count_nonzero(np.diff(remembered))) < _FEWEST_MOVES:
        return (
            f"'{name}' has changed only {moves} times in this record, too few to show how the river rises and "
            "falls. Give a longer record, with some floods in it."
        )
    return None


def _unlike_the_past(
    name: str, values: np.ndarray, is_flow: bool, days: float, usual: ColumnStats | None
) -> str | None:
    last = values[~np.isnan(values)][-1]
    before = values[: -max(round(min(_FLOOD_DAYS / days, len(values) / 4)), 2)]
    known = [usual.low, usual.high] if usual else before[~np.isnan(before)]
    if len(known):
        low, high = 0.0 if is_flow else np.min(known), np.max(known)
        if last - low > _BEYOND_RECORD * (high - low):
            return (
                f"'{name}' is {rough(last)}, far above {rough(high)}, the highest that the model has seen of "
                "this river. If the value is right, the forecast is an extrapolation, and its range may not hold."
            )
    return _far_quieter(name, values, days)


def _far_quieter(name: str, values: np.ndarray, days: float) -> str | None:
    """Whether the latest years are all far quieter than every year before. An arid river has had quiet years before."""
    year, changes = max(round(365 / days), 6), np.diff(values)
    years = changes[len(changes) % year :].reshape(-1, year)
    years = years[(~np.isnan(years)).mean(1) >= 0.5]
    moves = np.sqrt(np.nanmean(years**2, axis=1))
    for first_quiet in range(_FEWEST_YEARS, len(moves)):
        earlier, lately = moves[:first_quiet], moves[first_quiet:]
        if lately.max() < min(_QUIETER * earlier.mean(), _QUIETER_THAN_ANY * earlier.min()):
            return (
                f"In the last {len(lately) * year} steps '{name}' has moved by {rough(lately.mean())} in a typical "
                f"one, against {rough(earlier.mean())} before. If a dam or a diversion has changed the river, cut the "
                "record to the time since. In a drought, the forecast may expect storms that do not come."
            )
    return None
