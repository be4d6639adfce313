"""What each input added to a forecast, found by forecasting again as if it had not happened."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.data.snow import falls_as_snow, snowpack
from torchhydro.data.units import convert
from torchhydro.operations.issue import RiverForecast, predict_row

_RECENT_DAYS, _FEWEST_RECENT_STEPS = 2, 5


@dataclass(frozen=True)
class Cause:
    """Some values of one input, and what stands in for them when the cause is taken away."""

    name: str
    """`rain_so_far`, `rain_ahead`, `snow`, or the name of an input such as an upstream gauge."""
    column: str
    rows: np.ndarray
    """For each row of the record, whether it belongs to the cause."""
    otherwise: float


def recent_steps(step: str) -> int:
    """How many steps up to the origin count as "so far". What came earlier is taken to show in the river itself."""
    return max(round(_RECENT_DAYS / step_days(step)), _FEWEST_RECENT_STEPS)


def additions(river: RiverForecast) -> pd.DataFrame:
    """A row for each lead: `baseline`, the mean forecast without any of the causes, then what each cause added.

    Causes act together: rain adds more on melting snow. So each is given the mean of what it adds when they are put
    back in one order and in the opposite order. The columns then sum to the forecast.
    """
    causes, leads = _causes(river), len(river.table)

    @cache
    def without(start: int, stop: int) -> np.ndarray:
        return _mean_without(river, causes[start:stop])[:leads] if start < stop else river.table["predicted"].to_numpy()

    count = len(causes)
    added = {
        cause.name: (without(at + 1, count) - without(at, count) + without(0, at) - without(0, at + 1)) / 2
        for at, cause in enumerate(causes)
    }
    return pd.DataFrame({"baseline": without(0, count), **added})


def _causes(river: RiverForecast) -> list[Cause]:
    spec, record = river.spec, river.future.record
    position, first_recent = np.arange(len(record)), max(river.row + 1 - recent_steps(spec.step), 1)
    recent, ahead = position >= first_recent, position > river.row
    causes = []
    if spec.rain and record[spec.rain].count():
        snow = _snow_rows(river, first_recent) & ~ahead
        causes.append(Cause("rain_so_far", spec.rain, recent & ~ahead & ~snow, 0.0))
        causes += [Cause("rain_ahead", spec.rain, ahead, 0.0)] if spec.rain in spec.known_ahead else []
        causes += [Cause("snow", spec.rain, snow, 0.0)] if snow.any() else []
    for name in spec.inputs:
        if name != spec.rain and spec.variables[name].quantity != "temperature":
            is_rain, before = spec.variables[name].quantity == "rain", record[name].iloc[:first_recent].dropna()
            causes += [Cause(name, name, recent, 0.0 if is_rain else before.iloc[-1])] if len(before) else []
    return causes


def _snow_rows(river: RiverForecast, first_recent: int) -> np.ndarray:
    """The rows on which the snow fell that lay on the basin in the recent steps."""
    spec, record = river.spec, river.future.record
    name = next((name for name, one in spec.variables.items() if one.quantity == "temperature"), None)
    if name is None or spec.rain is None:
        return np.zeros(len(record), dtype=bool)

    def in_unit(column: str, unit: str) -> np.ndarray:
        converted = convert(
            record[column].to_numpy(), spec.variables[column].unit, unit, step_days=step_days(spec.step)
        )
        return record[column].to_numpy() if converted is None else converted

    rain, temperature = in_unit(spec.rain, "mm"), in_unit(name, "C")
    bare = np.flatnonzero(snowpack(rain, temperature, step_days(spec.step))[:first_recent] <= 0)
    return falls_as_snow(temperature) & (rain > 0) & (np.arange(len(record)) > bare.max(initial=-1))


def _mean_without(river: RiverForecast, causes: Sequence[Cause]) -> np.ndarray:
    record, ensemble = river.future.record.copy(), river.future.ensemble
    scenarios = dict(ensemble.columns) if ensemble else {}

    def taken_away(values: pd.DataFrame, cause: Cause) -> pd.DataFrame:
        # A missing value stays missing, or the forecast would know more than the real one did.
        return values.mask(values.notna().to_numpy() & cause.rows[:, None], cause.otherwise)

    for cause in causes:
        record[[cause.column]] = taken_away(record[[cause.column]], cause)
        if cause.column in scenarios:
            scenarios[cause.column] = taken_away(scenarios[cause.column], cause)
    future = replace(river.future, record=record, ensemble=ensemble and replace(ensemble, columns=scenarios))
    for cause in (cause for cause in causes if cause.rows[river.row + 1 :].any()):
        future = future.with_issues_set_to(cause.column, cause.otherwise)
    return predict_row(river.model, river.river, future, river.row).prediction.mean[0]
