"""The half of a `Forecaster` that uses a model: the next forecast, and hindcasts with their scores."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from torchhydro.config import Config, load_config
from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import score_table, summarise
from torchhydro.model.flood_levels import Above, levels_by_river, levels_or_configured
from torchhydro.model.model import Matched
from torchhydro.model.spec import ModelSpec
from torchhydro.operations.issue import Request, horizon_for_totals, issue_forecast
from torchhydro.operations.origin import parse_age
from torchhydro.operations.total_periods import Periods, parse_periods
from torchhydro.report.outlook import Outlook, log_outlook
from torchhydro.results.hindcast import hindcast

if TYPE_CHECKING:
    from matplotlib.figure import Figure


log = logging.getLogger("torchhydro")

WeatherAhead = Literal["forecast", "measured"]


class Forecasting(ABC):
    """Forecasts from whichever model a subclass finds for the data."""

    @property
    @abstractmethod
    def config(self) -> Config:
        """After fitting, with every choice filled in."""

    @property
    @abstractmethod
    def _trained_spec(self) -> ModelSpec | None:
        """Of the trained model, if there is just one."""

    @abstractmethod
    def _match(
        self,
        data: Any,
        series: str | None,
        options: dict[str, Any],
        known_until: pd.Timestamp | None,
        is_next: bool,
        reaching: int | None = None,
    ) -> Matched:
        """As `ModelSource.match`. A model that needs no training is given a horizon of at least `reaching` steps."""

    def predict(
        self,
        data: Any = None,
        *,
        origin: Any = None,
        quantiles: Sequence[float] | None = None,
        above: Above = (),
        series: str | None = None,
        max_age: str | timedelta | None = None,
        strict: bool = False,
        weather_ahead: WeatherAhead = "forecast",
        below: Above = (),
        **read_options: Any,
    ) -> pd.DataFrame:
        """Forecast past the last row of `data`. Warnings about the data are logged.

        Args:
            data: The latest record, with any inputs known ahead in the rows after it. A `member` column makes those
                an ensemble.
            origin: Forecast from this earlier time instead.
            quantiles: Other quantiles than the config's.
            above: Flood levels, or a mapping of rivers to theirs; each adds a column with the chance of passing it.
            series: Which of the model's rivers a single record is, if its name does not say.
            max_age: Such as `"2D"`. A river whose last observation is older, by the clock, is not forecast.
            strict: Raise `TorchHydroError` on any warning. `outlook` gives forecasts and warnings together.
            weather_ahead: `"measured"` narrows the pretrained model's quantiles to those of a perfect weather forecast.
            below: Low levels; each adds a column with the chance of being at or below it.
            read_options: `target`, `inputs` and the keys of `read_record`, where this file differs from the first.

        Returns:
            A row per river and lead. Its `attrs` hold `warnings`, as text, and each river's `time_zone`, if known.
        """
        choices = {"origin": origin, "quantiles": quantiles, "above": above, "series": series, "max_age": max_age}
        outlook = self.outlook(data, **choices, weather_ahead=weather_ahead, below=below, **read_options)
        if strict and outlook.warnings:
            raise TorchHydroError(" ".join(outlook.table.attrs["warnings"]))
        return outlook.table

    def outlook(
        self,
        data: Any = None,
        *,
        origin: Any = None,
        quantiles: Sequence[float] | None = None,
        above: Above = (),
        series: str | None = None,
        max_age: str | timedelta | None = None,
        weather_ahead: WeatherAhead = "forecast",
        below: Above = (),
        total: Periods = None,
        **read_options: Any,
    ) -> Outlook:
        """The forecast of `predict`, with its events, warnings, JSON and picture.

        Args:
            data: The latest record, with any inputs known ahead in the rows after it.
            origin: Forecast from this earlier time instead.
            quantiles: Other quantiles than the config's.
            above: Flood levels, or a mapping of rivers to theirs.
            series: Which of the model's rivers a single record is, if its name does not say.
            max_age: Such as `"2D"`. A river whose last observation is older is not forecast.
            weather_ahead: `"measured"` if the weather after the origin is no forecast.
            below: Low levels, or a mapping of rivers to theirs.
            total: Periods to give the volume of, such as `"7D"` or `["30D", "Apr-Jul"]`. Without training, the horizon
                grows to reach them unless the config sets one.
            read_options: `target`, `inputs` and the keys of `read_record`, where this file differs from the first.

        Returns:
            An object with `table`, `events`, `peaks`, `totals`, `warnings`, `to_json()`, `plot()` and more.
        """
        age, start = parse_age(max_age), self._time(origin, "origin", data, series, read_options)
        is_forecast = _is_forecast(weather_ahead)
        matched = self._match(data, series, read_options, known_until=start, is_next=True)
        model = next(iter(matched.models.values()))
        model.refuse_whole_series()
        levels = levels_or_configured(above, self.config, matched.river_names)
        lows, periods = levels_by_river(below, matched.river_names), parse_periods(total)
        request = Request(start, _quantiles(quantiles, model.config), levels, age, is_forecast, lows, periods)
        if not model.spec.is_trained and (steps := horizon_for_totals(matched, request)):
            matched = self._match(data, series, read_options, known_until=start, is_next=True, reaching=steps)
        outlook = Outlook(issue_forecast(matched, request))
        if start is not None and (unseen := model.spec.learnt_until) and outlook.table["time"].min() < unseen:
            outlook.notes.append(f"The model learnt from rows before {show_time(unseen)}, so this replay flatters it.")
        log_outlook(outlook)
        return outlook

    def sample(self, data: Any = None, n: int = 1000, seed: int = 0, **outlook_options: Any) -> pd.DataFrame:
        """Draw whole hydrographs, called traces, for the forecast of `predict`.

        At each lead they have the forecast's distribution. Their leads go together as the model's errors did before
        the origin, so a trace's peak or sum is a fair draw too. With a weather ensemble, each follows one member.

        Args:
            data: The latest record, with any inputs known ahead in the rows after it.
            n: How many traces for each river.
            seed: The same seed gives the same traces.
            outlook_options: As for `outlook`, such as `origin`.

        Returns:
            The columns `series`, `origin`, `time`, `lead`, `trace` and `value`, and with an ensemble `member`.
        """
        return self.outlook(data, **outlook_options).traces(n, seed)

    def explain(self, data: Any = None, **outlook_options: Any) -> pd.DataFrame:
        """Say what each input added to the forecast of `predict`, by forecasting again without it.

        Args:
            data: The latest record, with any inputs known ahead in the rows after it.
            outlook_options: As for `outlook`, such as `origin`.

        Returns:
            A row per river and lead. `predicted` is the sum of `baseline` and a column for each cause that the model
            reads: `rain_so_far`, `rain_ahead`, `snow`, and each other input under its own name.
        """
        return self.outlook(data, **outlook_options).explain()

    def hindcast(
        self,
        data: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        quantiles: Sequence[float] | None = None,
        above: Above = (),
        series: str | None = None,
        weather_ahead: WeatherAhead = "measured",
        **read_options: Any,
    ) -> pd.DataFrame:
        """Every forecast of an observed step in a period, beside the simple references on the same rows.

        Args:
            data: The record. By default the one that it was fitted on.
            start: The first time forecast; by default the start of the test period. Without fitting, that is the last
                quarter of `data`, and a forecast needs 90 days before it.
            end: The first time after the period; by default the end of `data`.
            quantiles: Other quantiles than the config's.
            above: Flood levels, or a mapping of rivers to theirs; each adds a column with the chance of passing it.
            series: Only this river, or which of the model's rivers a single record is.
            weather_ahead: `"forecast"` widens the pretrained model's quantiles for errors in the inputs known ahead.
            read_options: `target`, `inputs` and the keys of `read_record`, where this file differs from the first.

        Returns:
            A row per river, origin and lead.
        """
        first = self._time(start, "start", data, series, read_options)
        last = self._time(end, "end", data, series, read_options)
        is_forecast = _is_forecast(weather_ahead)
        matched = self._match(data, series, read_options, known_until=first, is_next=False)
        rivers, spec = matched.rivers, next(iter(matched.models.values())).spec
        for note in rivers.notes:
            log.warning("%s", note)
        for fault in rivers.warnings:
            log.warning("%s", f"{fault.series}: {fault.message}" if fault.series else fault.message)
        unseen = max(filter(None, (model.spec.learnt_until for model in matched.models.values())), default=None)
        if unseen and first is not None and first < unseen:
            log.warning("The model learnt from rows before %s, so its scores there flatter it.", show_time(unseen))
        first = first or unseen or split_periods(rivers, spec.config.split).test
        return hindcast(matched, first, last, _quantiles(quantiles, spec.config), above, is_forecast)

    def score(
        self, data: Any = None, *, by: Literal["lead", "series", "flow"] | None = None, **hindcast_options: Any
    ) -> pd.DataFrame:
        """Score the hindcast beside persistence, AR and climatology on the same rows.

        Args:
            data: The record. By default the one that it was fitted on.
            by: Give scores for each lead, each river, or low, medium and high flow.
            hindcast_options: As for `hindcast`, such as `start` and `end`. By default the test period is scored.

        Returns:
            A row per forecast, and a column per score: `nse`, `kge`, `rmse`, `skill` and more. With many rivers, their
            medians.
        """
        if by not in (None, "lead", "series", "flow"):
            raise TorchHydroError(f"by cannot be '{by}'. Give 'lead', 'series' or 'flow'.")
        forecasts = self._observed_forecasts(data, hindcast_options)
        return score_table(summarise(forecasts, self.config.flow_cuts), self.config.protocol, by)

    def plot(self, data: Any = None, *, series: str | None = None, lead: int = 1, **hindcast_options: Any) -> "Figure":
        """Draw the hindcast over what was observed. `outlook(data).plot()` draws the next forecast.

        Args:
            data: The record. By default the one that it was fitted on.
            series: The river. By default the first.
            lead: How many steps ahead the forecasts were made.
            hindcast_options: As for `hindcast`, such as `start` and `end`. By default the test period is drawn.

        Returns:
            A matplotlib figure, which a notebook shows and `savefig` writes.
        """
        from torchhydro.report.charts.hindcast_figure import hindcast_figure

        return hindcast_figure(
            self._observed_forecasts(data, hindcast_options | {"series": series}), lead, self.config.protocol
        )

    def _time(
        self, given: Any, name: str, data: Any, series: str | None, options: dict[str, Any]
    ) -> pd.Timestamp | None:
        """A time that the user gave, on the record's clock. Without training, only the record knows that clock."""
        time = _parse_time(given, name)
        if time is None or time.tz is None:
            return time
        clock = self._trained_spec or self._match(data, series, options, known_until=None, is_next=True).rivers
        if step_days(clock.step) >= 1:
            return time.tz_localize(None)
        if len(offsets := set(clock.utc_offsets.values())) != 1:
            raise TorchHydroError(
                f"The {name} '{given}' has a time zone, and the model knows no single one for its records. Give the "
                "time on the record's own clock, without an offset."
            )
        return time.tz_convert(None) + pd.Timedelta(minutes=offsets.pop())

    def _observed_forecasts(self, data: Any, options: dict[str, Any]) -> pd.DataFrame:
        forecasts = self.hindcast(data, **options)
        if forecasts.empty:
            raise TorchHydroError(
                "No observed step in this period can be forecast. Give an earlier start, or more data."
            )
        return forecasts


def _is_forecast(weather_ahead: str) -> bool:
    if weather_ahead not in ("forecast", "measured"):
        raise TorchHydroError(f"weather_ahead cannot be '{weather_ahead}'. Give 'forecast' or 'measured'.")
    return weather_ahead == "forecast"


def _quantiles(given: Sequence[float] | None, config: Config) -> Sequence[float]:
    return config.quantiles if given is None else load_config({"quantiles": given}).quantiles


def _parse_time(given: Any, name: str) -> pd.Timestamp | None:
    if given is None:
        return None
    try:
        time = pd.to_datetime(given, format="ISO8601") if isinstance(given, str) else pd.Timestamp(given)
    except (ValueError, TypeError):
        time = pd.NaT
    if time is pd.NaT:
        raise TorchHydroError(f"The {name} '{given}' is not a date. Write it as 2020-03-31 or 2020-03-31T12:00.")
    return time
