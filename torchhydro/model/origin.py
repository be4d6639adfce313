"""Where the next forecast starts, and what a record lacks when there can be none."""

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.data.panel import Layout, latest_observed
from torchhydro.errors import TorchHydroError


def next_origin(frame: pd.DataFrame, layout: Layout, asked: pd.Timestamp | None) -> int:
    """The row to forecast from: the last, unless later rows only carry what is known ahead."""
    if asked is not None:
        if asked not in frame.index:
            nearest = frame.index[max(frame.index.searchsorted(asked) - 1, 0)]
            raise TorchHydroError(
                f"The origin {show_time(asked)} is not a step of the record, which runs from "
                f"{show_time(frame.index[0])} to {show_time(frame.index[-1])}. Give one that is, such as "
                f"{_as_argument(nearest)}."
            )
        return int(frame.index.get_loc(asked))
    if any(column.ahead for column in layout.columns):
        return max(int(latest_observed(frame[layout.columns[0].name].to_numpy())[-1]), 0)
    return len(frame) - 1


def explain_unusable(frame: pd.DataFrame, layout: Layout, origin: int) -> str:
    times = pd.date_range(frame.index[0], periods=len(frame) + layout.horizon, freq=frame.index.freq)
    problem = f"No forecast from {show_time(times[origin])}"
    for column in layout.columns:
        values = frame[column.name].reindex(times).to_numpy()
        source = latest_observed(values)
        newest = origin + column.ahead
        if (have := max(newest + 1 - int(np.searchsorted(source, 0)), 0)) < layout.window:
            return (
                f"{problem}: the model needs {layout.window} steps of '{column.name}' up to then, and the record has "
                f"{have}. Give a file that starts earlier."
            )
        if len(unknown := [at for at in range(origin + 1, newest + 1) if np.isnan(values[at])]):
            return (
                f"{problem}: '{column.name}' is declared known ahead but lacks {_dates(times[unknown])}. "
                f"Add those rows, leaving '{layout.columns[0].name}' empty."
            )
        stale = [at for at in range(newest - column.lags + 1, newest + 1) if at - source[at] > layout.max_gap]
        if stale:
            gap = [at for at in range(source[stale[0]] + 1, origin + 1) if np.isnan(values[at])]
            return (
                f"{problem}: '{column.name}' lacks {_dates(times[gap])}, and at most {layout.max_gap} steps in a row "
                f"are bridged. Add the values, or forecast from before the gap with torchhydro predict --origin "
                f"{_as_argument(times[source[stale[0]]])}."
            )
    return f"{problem}."


def _as_argument(time: pd.Timestamp) -> str:
    """One word, so that it can be pasted into a command."""
    return show_time(time).replace(" ", "T")


def _dates(times: pd.DatetimeIndex) -> str:
    if len(times) <= 5:
        return ", ".join(show_time(time) for time in times)
    return f"{len(times)} values from {show_time(times[0])} to {show_time(times[-1])}"
