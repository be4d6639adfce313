"""Where the next forecast starts, and what a record lacks when there can be none."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.future import FutureInputs
from torchhydro.data.panel import InputLayout, latest_observed
from torchhydro.data.scaling import Scaler
from torchhydro.data.variables import can_be_known_ahead
from torchhydro.errors import TorchHydroError
from torchhydro.model.spec import ModelSpec


class NoForecastError(TorchHydroError):
    """One river cannot be forecast, though others may be."""


def next_origin(frame: pd.DataFrame, layout: InputLayout, asked: pd.Timestamp | None) -> int:
    """The row to forecast from: the last, unless later rows only carry what is known ahead."""
    if asked is not None:
        if asked not in frame.index:
            nearest = frame.index[max(frame.index.searchsorted(asked) - 1, 0)]
            raise NoForecastError(
                f"The origin {show_time(asked)} is not a step of the record, which runs from "
                f"{show_time(frame.index[0])} to {show_time(frame.index[-1])}. Give one that is, such as "
                f"{_as_argument(nearest)}."
            )
        return int(frame.index.get_loc(asked))
    if layout.from_last_observation or any(column.ahead for column in layout.columns):
        return max(int(latest_observed(frame[layout.columns[0].name].to_numpy())[-1]), 0)
    return len(frame) - 1


def parse_age(given: str | timedelta | None) -> pd.Timedelta | None:
    if given is None:
        return None
    units = {"w": "weeks", "d": "days", "h": "hours", "min": "minutes"}
    found = re.fullmatch(r"(\d+\.?\d*) ?(w|d|h|min)(?:eeks?|ays?|ours?|utes?)?", str(given).strip().lower())
    try:
        age = pd.Timedelta(timedelta(**{units[found[2]]: float(found[1])}) if found else given)
    except (ValueError, TypeError, OverflowError):
        age = pd.NaT
    # pandas would take a bare number for nanoseconds, and 1M for a minute.
    if (found or isinstance(given, timedelta | np.timedelta64)) and age > pd.Timedelta(0):
        return age
    raise TorchHydroError(f"The greatest age '{given}' is not a length of time. Write it as 2D, 36h or 90min.")


def refuse_old(target: pd.Series, max_age: pd.Timedelta, utc_offset: int | None) -> None:
    last = target.last_valid_index()
    if last is not None and (age := _age(last, target.index, utc_offset)) > max_age:
        raise NoForecastError(
            f"No forecast: the last value of '{target.name}' is of {show_time(last)}, {_length(age)} ago, and the "
            f"greatest age allowed is {_length(max_age)}. Fetch newer data, or raise --max-age."
        )


def refuse_uneven_scenarios(future: FutureInputs) -> None:
    """All the scenarios of an ensemble must have the same last observation."""
    target = future.record.columns[0]
    if future.ensemble and target in future.ensemble.columns:
        lasts = {int(latest_observed(scenario)[-1]) for scenario in future.ensemble.columns[target].to_numpy().T}
        if len(lasts) > 1:
            raise NoForecastError(
                f"The ensemble's members differ in the dates on which '{target}' has values. Give every member the "
                "same past, or leave the member empty on the rows of the past."
            )


def moved_back(spec: ModelSpec, frame: pd.DataFrame, row: int, by_clock: bool, utc_offset: int | None) -> str | None:
    """Why the target's latest values seem to be missing, if they do. Weather after the origin is no sign of that.

    Args:
        spec: Of the model that forecasts.
        frame: The river's record.
        row: The origin, which is the target's last value.
        by_clock: The time of day may be used to tell whether the next value is overdue.
        utc_offset: Of the record's times, in minutes.
    """
    target, later = frame.columns[0], frame.iloc[row + 1 :]
    if later.empty:
        return None
    start = f"The forecast starts from the last observation, on {show_time(frame.index[row])}"
    going_on = [column for column in spec.layout.columns if later[column.name].count()]
    for name in (column.name for column in going_on if not column.ahead):
        variable = spec.variables[name]
        # Another gauge, which nobody knows ahead. Without training, only its name can say that it is none.
        if variable.quantity in ("flow", "stage") or not (spec.is_trained or can_be_known_ahead(name, variable)):
            return (
                f"{start}, though '{name}' goes on to {show_time(later[name].last_valid_index())}. The likely cause "
                f"is that the latest values of '{target}' are missing."
            )
    if not going_on and not any(column.ahead for column in spec.layout.columns):
        return f"{start}: '{target}' is empty from then to the last row, {show_time(later.index[-1])}."
    if by_clock and _age(later.index[0], frame.index, utc_offset) > pd.Timedelta(0):
        return f"{start}: the value of '{target}' for {show_time(later.index[0])} is overdue."
    return None


def unused_rows(frame: pd.DataFrame, layout: InputLayout, row: int) -> list[str]:
    """A note on the inputs after the origin `row` that the forecast does not read, if there are any."""
    if (following := len(frame) - row - 1) == 0:
        return []
    start = f"The forecast starts from the last observation, on {show_time(frame.index[row])}."
    for name in (column.name for column in layout.columns[1:] if not column.ahead):
        if frame[name].iloc[row + 1 :].count():
            return [f"{start} Later values of '{name}' were not used, as the model reads only its past."]
    if following <= layout.horizon or not any(column.ahead for column in layout.columns):
        return []
    return [
        f"{start} {following} rows follow it, and those past the horizon of {layout.horizon} were not used. "
        "To be warned when the gauge is late, add --max-age 2D or another age."
    ]


def leads_covered(frame: pd.DataFrame, layout: InputLayout, row: int) -> int:
    """For how many steps after `row` every input that is known ahead is there."""
    names = [column.name for column in layout.columns if column.ahead and not column.optional]
    if not names:
        return layout.horizon
    return int(frame[names].iloc[row + 1 : row + 1 + layout.horizon].notna().all(axis=1).cumprod().sum())


def with_usual_weather(frame: pd.DataFrame, layout: InputLayout, row: int, scalers: dict[str, Scaler]) -> pd.DataFrame:
    """For a model whose every lead reads the whole horizon: weather that ends early, carried on to its end."""
    leads = leads_covered(frame, layout, row)
    if not leads or all(column.ahead <= leads for column in layout.columns):
        return frame
    rows = max(len(frame), row + 1 + layout.horizon)
    whole = frame.reindex(pd.date_range(frame.index[0], periods=rows, freq=frame.index.freq, unit=frame.index.unit))
    for column in layout.columns:
        if column.ahead:
            scaler = scalers[column.name]
            # Rain goes back to its usual depth; anything else stays where it was.
            later = whole[column.name].iloc[row + 1 :]
            usual = later.fillna(float(scaler.unscale(np.zeros(1))[0])) if scaler.kind == "sqrt" else later.ffill()
            whole.loc[later.index, column.name] = usual
    return whole


def explain_short(frame: pd.DataFrame, layout: InputLayout, row: int) -> str:
    """Why a forecast from `row` has fewer leads than the horizon."""
    leads = leads_covered(frame, layout, row)
    ahead = [column for column in layout.columns if column.ahead]
    name = next(each.name for each in ahead if frame[each.name].iloc[row + 1 : row + 2 + leads].count() == leads)
    words = (
        f"'{name}' is known up to {show_time(frame.index[row + leads])}, so the forecast stops at lead {leads} of "
        f"{layout.horizon}."
    )
    if any(column.ahead > leads for column in ahead):
        words += (
            " This run reads the later steps too, so usual weather stands in for them; a newly trained one does not."
        )
    return words


def _age(time: pd.Timestamp, index: pd.DatetimeIndex, utc_offset: int | None) -> pd.Timedelta:
    """A day or a month is dated by its start and known at its end. Times without a zone are this computer's."""
    now = pd.Timestamp.now()
    if utc_offset is not None:
        now = pd.Timestamp.now("UTC").tz_localize(None) + pd.Timedelta(minutes=utc_offset)
    return now - (time + index.freq if step_days(index.freqstr) >= 1 else time)


def _length(time: pd.Timedelta) -> str:
    minutes = time / pd.Timedelta(minutes=1)
    size, name = (1440, "days") if minutes >= 2880 else (60, "hours") if minutes >= 120 else (1, "minutes")
    return f"{round(minutes / size, 1):,g} {name}"


def explain_unusable(frame: pd.DataFrame, layout: InputLayout, origin: int) -> str:
    times = pd.date_range(frame.index[0], periods=len(frame) + layout.horizon, freq=frame.index.freq)
    problem = f"No forecast from {show_time(times[origin])}"
    for column in (column for column in layout.columns if not column.optional):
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
            words = (
                f"{problem}: '{column.name}' lacks {_dates(times[gap])}, and at most {layout.max_gap} steps in a row "
                f"are bridged. Add the values, or forecast from before the gap with --origin "
                f"{_as_argument(times[source[stale[0]]])}."
            )
            row = frame.iloc[origin]
            if np.isnan(row.iloc[0]) and row.count() and not any(each.ahead for each in layout.columns):
                words += " If those rows hold a weather forecast, train with data.known_ahead=true."
            return words
    return f"{problem}."


def _as_argument(time: pd.Timestamp) -> str:
    """One word, so that it can be pasted into a command."""
    return show_time(time).replace(" ", "T")


def _dates(times: pd.DatetimeIndex) -> str:
    if len(times) <= 5:
        return ", ".join(show_time(time) for time in times)
    return f"{len(times)} values from {show_time(times[0])} to {show_time(times[-1])}"
