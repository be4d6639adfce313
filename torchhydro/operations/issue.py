"""The next forecast of each river, with all that a duty forecaster should be told about its data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days, time_grid
from torchhydro.data.future import FutureInputs
from torchhydro.data.panel import Panel
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.intervals import quantile_name
from torchhydro.model.model import Matched, Model
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.prediction import Prediction
from torchhydro.model.spec import ModelSpec
from torchhydro.model.tables import as_table, refuse_non_finite
from torchhydro.operations.checks.record import check_record, first_rows
from torchhydro.operations.newest_issue import outside_column, with_newest_issue
from torchhydro.operations.origin import (
    NoForecastError,
    explain_short,
    explain_unusable,
    leads_covered,
    moved_back,
    next_origin,
    refuse_old,
    refuse_uneven_scenarios,
    unused_rows,
    with_usual_weather,
)
from torchhydro.operations.stand_ins import STAND_IN_WIDENING, with_stand_ins
from torchhydro.operations.total_periods import Period
from torchhydro.reading import Station

FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
"""The quantiles that the picture draws."""
_FEWEST_SCORED = 30


@dataclass(frozen=True)
class Request:
    """What the user asks of the next forecast."""

    origin: pd.Timestamp | None
    quantiles: Sequence[float]
    levels: dict[str, list[float]]
    """Flood levels, by river."""
    max_age: pd.Timedelta | None = None
    weather_is_forecast: bool = True
    """The inputs after the origin may be wrong. Otherwise they were measured."""
    low_levels: dict[str, list[float]] = field(default_factory=dict)
    """Levels of low water, by river."""
    periods: Sequence[Period] = ()
    """To give the total volume of."""
    uses_stand_ins: bool = True
    """Otherwise a river that lacks an input is left out."""


class RecentSkill(NamedTuple):
    """How forecasts like today's did over about the last year."""

    steps: int
    skill: np.ndarray
    """`(lead,)`: over persistence."""


@dataclass(frozen=True)
class RiverForecast:
    name: str
    spec: ModelSpec
    """Of the model that made it."""
    record: pd.DataFrame
    """Up to the last lead, with an ensemble's mean weather. The target is the first column."""
    table: pd.DataFrame
    """With the quantiles of `FAN` beside those asked for."""
    levels: list[float]
    zone: str | None
    scenarios: int
    weather_is_forecast: bool
    """Whether the range allows for errors in a single forecast of the weather."""
    last_year: RecentSkill | None
    """Only from a model that has no test period to show."""
    warnings: list[Fault]
    notes: list[str]
    _: KW_ONLY
    low_levels: list[float]
    periods: Sequence[Period]
    model: Model
    river: Rivers
    """This river alone, as the model read it."""
    future: FutureInputs
    row: int
    """The origin's, in the record."""
    prediction: Prediction

    @property
    def origin(self) -> pd.Timestamp:
        return self.table["origin"].iloc[0]

    @property
    def station(self) -> Station:
        return self.river.stations.get(self.name, Station())

    @property
    def title(self) -> str:
        """The station's name, where its source gives one."""
        return self.station.title or self.name

    @property
    def unit(self) -> str | None:
        """The target's. Rivers that are forecast together without training may each have their own."""
        return self.spec.unit or self.river.units_by_river.get(self.name, {}).get(self.spec.target)

    @property
    def past(self) -> pd.Series:
        """The target, up to the origin."""
        return self.record.iloc[: self.row + 1, 0]

    @property
    def last(self) -> float:
        """The latest observation."""
        return float(self.past.dropna().iloc[-1])

    def chances(self, level: float, side: str = "above") -> np.ndarray:
        """`(lead,)`: of being above one of `levels`, or at or below one of `low_levels`."""
        return self.table[Prediction.chance_column(level, side)].to_numpy()


@dataclass(frozen=True)
class IssuedForecast:
    rivers: list[RiverForecast]
    quantiles: list[str]
    """The names of the columns asked for."""
    warnings: list[Fault]
    notes: list[str]
    title: str | None = None
    """The name of the basin that the rivers make up."""

    @property
    def spec(self) -> ModelSpec:
        """The first river's. All have the same step, but the gauges of a basin differ in their columns."""
        return self.rivers[0].spec

    @property
    def scenarios(self) -> int:
        """The size of the weather ensemble, or 1."""
        return max(river.scenarios for river in self.rivers)

    @property
    def unasked(self) -> list[str]:
        """The columns of each river's table that are there for the picture alone."""
        return [name for name in map(quantile_name, FAN) if name not in self.quantiles]

    def table(self) -> pd.DataFrame:
        return pd.concat([river.table for river in self.rivers], ignore_index=True).drop(columns=self.unasked)


def issue_forecast(matched: Matched, request: Request) -> IssuedForecast:
    """A river that cannot be forecast is left out with a warning. If none can be, that is an error."""
    rivers, several = matched.rivers, len(matched.rivers.frames) > 1
    forecasts, warnings, notes = [], list(rivers.warnings), list(rivers.notes)
    for name, model in matched.models.items():
        try:
            forecast = _forecast_river(model, rivers.only([name]), request)
        except NoForecastError as problem:
            warnings.append(Fault("left_out", str(problem), series=name))
        else:
            forecasts.append(forecast)
            warnings += [replace(fault, series=name) for fault in forecast.warnings]
            notes += [f"{name}: {note}" if several else note for note in forecast.notes]
    if not forecasts:
        refusal = warnings[len(rivers.warnings)]
        raise TorchHydroError(f"{refusal.series}: {refusal.message}" if several else refusal.message)
    warnings += _stopping_early(forecasts, rivers.utc_offsets)
    return IssuedForecast(forecasts, [quantile_name(one) for one in request.quantiles], warnings, notes, matched.title)


def horizon_for_totals(matched: Matched, request: Request) -> int | None:
    """The horizon that reaches the end of all the request's periods, if that is longer than the models' own."""
    longer = []
    for name, model in matched.models.items() if request.periods else ():
        frame = matched.rivers.frames[name]
        origin = request.origin or frame.index[next_origin(frame, model.spec.layout, None)]
        needed = max(period.steps_needed(origin, model.spec.step) for period in request.periods)
        longer += [needed] if needed > model.config.horizon else []
    return max(longer, default=None)


def _forecast_river(model: Model, river: Rivers, request: Request) -> RiverForecast:
    [(name, frame)] = river.frames.items()
    spec, layout, ensemble = model.spec, model.spec.layout, river.ensembles.get(name)
    # An ensemble's spread is the weather's error, which must not be counted twice.
    future = FutureInputs(frame, request.weather_is_forecast and ensemble is None, ensemble)
    row, utc_offset = next_origin(frame, layout, request.origin), river.utc_offsets.get(name)
    if request.max_age is not None:
        refuse_old(frame.iloc[: row + 1, 0], request.max_age, utc_offset)
    refuse_uneven_scenarios(future)
    model, future, issue_warnings, issue_notes = with_newest_issue(model, river, future, row, request.origin is None)
    low_levels = request.low_levels.get(name, [])
    levels = request.levels[name] or sorted(set(river.stations.get(name, Station()).levels.values()))

    panel, prediction, filled, stood_in = predict_row(model, river, future, row, request.uses_stand_ins)
    leads = leads_covered(filled, layout, row)
    columns = prediction.columns([*request.quantiles, *FAN], levels, low_levels)
    columns |= outside_column(future, row, layout.horizon)
    table = as_table(panel, np.array([row]), columns, np.arange(layout.horizon)[None] < leads)

    replaced = {(fault.kind, fault.column) for fault in stood_in}
    faults = check_record(spec, name, future, row)
    warnings = issue_warnings + stood_in + [fault for fault in faults if (fault.kind, fault.column) not in replaced]
    by_clock = request.max_age is not None
    if request.origin is None and (moved := moved_back(spec, frame, row, by_clock, utc_offset)):
        warnings.append(Fault("origin_moved", moved, spec.target))
    notes = issue_notes + ([] if request.origin is not None else unused_rows(frame, layout, row))
    times = time_grid(frame.index[0], periods=row + leads + 1, step=spec.step).as_unit(frame.index.unit)
    return RiverForecast(
        name,
        spec,
        pd.DataFrame(first_rows(future.record, len(times)), times, frame.columns, copy=False),
        table,
        levels,
        river.zone(name),
        future.members,
        future.is_forecast,
        _recent_skill(prediction, panel, row),
        warnings,
        [*notes, explain_short(filled, layout, row)] if leads < layout.horizon else notes,
        low_levels=low_levels,
        periods=request.periods,
        model=model,
        river=river,
        future=future,
        row=row,
        prediction=prediction.tabulated(),
    )


class RowForecast(NamedTuple):
    panel: Panel
    prediction: Prediction
    record: pd.DataFrame
    """With the mean of whatever stood in for missing inputs."""
    warnings: list[Fault]
    """One for each of those inputs."""


def predict_row(
    model: Model, river: Rivers, future: FutureInputs, row: int, uses_stand_ins: bool = True
) -> RowForecast:
    """The forecast from one row of `future.record`, with stand-ins for missing inputs, and any scenarios mixed."""
    warnings: list[Fault] = []
    if uses_stand_ins:
        future, warnings = with_stand_ins(future, model.spec, next(iter(river.frames)), row)
    panels, parts = zip(*(_predict(model, river, one, row) for one in future.apart(row)), strict=True)
    if warnings:
        parts = tuple(part.widened(STAND_IN_WIDENING, model.spec.is_flow) for part in parts)
    prediction = Prediction.mixture(parts, origins=1) if future.ensemble else parts[0]
    return RowForecast(panels[0], prediction, future.record, warnings)


def _predict(model: Model, river: Rivers, future: FutureInputs, row: int) -> tuple[Panel, Prediction]:
    """The forecast from one row of `future.record`, with a row of its own for each scenario."""
    [name], layout, position = river.frames, model.spec.layout, np.array([row])
    record = with_usual_weather(future.record, layout, row, model.spec.scalers(name))
    panel = model.panel(replace(river, frames={name: record}))
    if not panel.usable[row]:
        raise NoForecastError(explain_unusable(record, layout, row))
    prediction = model.predict(
        RiverOrigins(panel, panel.spans[0], position, future, model.root.features(panel, position))
    )
    refuse_non_finite(prediction.mean, panel.time[position.repeat(future.scenarios)], name)
    return panel, prediction


def _recent_skill(prediction: Prediction, panel: Panel, row: int) -> RecentSkill | None:
    """From the forecasts that the model made of the steps before `row`, if it made any."""
    if prediction.past_means is None:
        return None
    first = row + 1 - len(prediction.past_means)
    year = max(round(365 / step_days(panel.step)), 2 * _FEWEST_SCORED)
    end = pd.Timestamp(panel.time[row + 1])
    past = panel.origins(pd.Timestamp(panel.time[max(row + 1 - year, first + 1)]), end)
    observed = panel.targets(past, end)
    if (steps := int(np.isfinite(observed[:, 0]).sum())) < _FEWEST_SCORED:
        return None
    forecasts = prediction.past_means[past - first], panel.last[past, None]
    observed = np.where(np.isnan(forecasts[0]), np.nan, observed)
    error, persistence_error = (np.nansum((values - observed) ** 2, axis=0) for values in forecasts)
    return RecentSkill(steps, 1 - error / persistence_error) if persistence_error.all() else None


def _stopping_early(forecasts: list[RiverForecast], utc_offsets: dict[str, int]) -> list[Fault]:
    zoned = all(each.zone for each in forecasts)
    ends = [each.origin - pd.Timedelta(minutes=utc_offsets[each.name] if zoned else 0) for each in forecasts]
    newest = max(ends)
    return [
        Fault(
            "stops_early",
            f"Its data stop on {show_time(each.origin)}, and another river's go on to "
            f"{show_time(each.origin + (newest - end))}. The likely cause is a gauge or a download that failed.",
            series=each.name,
        )
        for each, end in zip(forecasts, ends, strict=True)
        if end < newest
    ]
