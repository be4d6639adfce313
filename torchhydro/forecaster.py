"""The library's face: fit, predict, score, plot, save, load."""

import logging
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
from torch import nn

from torchhydro.config import Config, load_config
from torchhydro.config.basin import read_basin
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import score_table, summarise, validation_series
from torchhydro.model.basin import BASIN_FILE, BasinModels, read_gauge_models
from torchhydro.model.checkpoint import read_model, write_model
from torchhydro.model.flood_levels import Above, levels_by_river, levels_or_configured
from torchhydro.model.matching import NewRiversError
from torchhydro.model.model import Matched, ModelSource, TrainedModel
from torchhydro.model.spec import ModelSpec
from torchhydro.model.untrained import PretrainedModels
from torchhydro.operations.issue import Request, horizon_for_totals, issue_forecast
from torchhydro.operations.origin import parse_age
from torchhydro.operations.periods import Periods, parse_periods
from torchhydro.report.outlook import Outlook, log_outlook
from torchhydro.results.hindcast import hindcast
from torchhydro.utils.folders import atomic_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchhydro.results.unsaved_run import UnsavedRun
    from torchhydro.training.data_module import RiverDataModule
    from torchhydro.training.module import ForecastModule

log = logging.getLogger("torchhydro")

WeatherAhead = Literal["forecast", "measured"]


class Forecaster:
    """A model of one river or many.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.

    Wherever `data` is taken it may be a file, a folder, a DataFrame, or a mapping of river names to DataFrames.
    """

    def __init__(self, config: ConfigSource = None, overrides: Overrides = ()) -> None:
        self._config = load_config(config, overrides)
        self._model: TrainedModel | None = None
        self._pretrained: PretrainedModels | None = None
        self._gauges: dict[str, TrainedModel] | None = None
        self._run: UnsavedRun | None = None
        self._rivers: Rivers | None = None

    @classmethod
    def pretrained(cls, config: ConfigSource = None, overrides: Overrides = ()) -> Self:
        """A model that forecasts any river's flow or stage, at any step, without being fitted. `fit` adapts it.

        Args:
            config: As for `Forecaster`. The horizon suits the step by default, and is at most 240 steps. Rain and
                temperature are found by name, or named in `data.rain` and `data.temperature`. Other gauges are read if
                `data.inputs` lists them. `pretrained` may name a family, or weights of your own.
            overrides: Dotted keys to change.

        Returns:
            A forecaster that is ready to `predict` and `hindcast`.
        """
        models = PretrainedModels(load_config(config, overrides))
        forecaster = cls(models.config, {"horizon": models.horizon()})
        forecaster._pretrained = models
        return forecaster

    @classmethod
    def _of(cls, model: TrainedModel, rivers: Rivers | None = None) -> Self:
        forecaster = cls(model.config)
        forecaster._model, forecaster._rivers = model, rivers
        return forecaster

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a run folder. Nothing in it is executed.

        Args:
            folder: One that `save`, `train` or `tune` wrote. Register any layer or head of your own first.

        Returns:
            A forecaster that is ready to `predict`.
        """
        folder = Path(folder).expanduser()
        if (gauges := read_gauge_models(folder)) is None:
            return cls._of(read_model(folder))
        forecaster = cls(folder.absolute() / BASIN_FILE)
        forecaster._gauges = gauges
        return forecaster

    @classmethod
    def from_module(cls, module: "ForecastModule", data: "RiverDataModule") -> Self:
        """Finish a module that your own `Trainer` has fitted: take its best weights, and calibrate its intervals.

        Args:
            module: After `Trainer.fit`, or loaded from one of its checkpoints.
            data: The data module that it was made from.

        Returns:
            A forecaster that is ready to `predict`, `score` and `save`.
        """
        from torchhydro.results.unsaved_run import finish_module

        run = finish_module(module, data)
        forecaster = cls._of(run.fitted.model, run.rivers)
        forecaster._run = run
        return forecaster

    @property
    def config(self) -> Config:
        """After fitting, with every choice filled in."""
        return self._config if self._model is None else self._model.config

    @property
    def network(self) -> nn.Module:
        """The torch module that forecasts. It is no copy, so hooks on it and changes to it take effect.

        For a model trained from nothing it holds the layers (`encoders`) and the `heads`. Where pretrained weights
        were adapted too, it is a `ModuleDict` of `pretrained` and `local`. Without training it is the pretrained
        network that made the latest forecast, or before any forecast the one for daily flow.
        """
        if self._model is None and self._pretrained is not None:
            return self._pretrained.network
        return self._trained().root.module()

    @property
    def validation_scores(self) -> pd.Series:
        """After `fit`: `nse`, `kge`, `skill` and the other scores of the validation period, from before any refit."""
        if self._run is None:
            raise TorchHydroError("Validation scores come from fit(). A saved run has its own in metrics.json.")
        return validation_series(summarise(self._run.fitted.validation, self.config.flow_cuts), self.config.protocol)

    def fit(
        self, data: Any = None, *, callbacks: Any = None, logger: Any = None, trainer: Mapping[str, Any] | None = None
    ) -> Self:
        """Learn from a record. The test period of `split` is held out.

        The config's layers and head train twice: until validation stops them, then afresh with the validation rows,
        unless `training.refit` is false. Callbacks that watch a metric or save checkpoints serve only the first time.

        Args:
            data: The record. By default the config's `data.path`.
            callbacks: Lightning's or your own. An `EarlyStopping` takes the place of ours.
            logger: A Lightning logger, or a folder for TensorBoard. By default `save` writes the loss curves.
            trainer: Other arguments of Lightning's `Trainer`, such as `{"precision": "bf16-mixed"}`.

        Returns:
            This forecaster.
        """
        from torchhydro.results.unsaved_run import fit_in_memory

        config = self._config.with_data(data)
        if self._pretrained is not None:
            config = config.updated(self._pretrained.for_fitting(data))
        self._run = fit_in_memory(config, data, callbacks, logger, trainer)
        self._model, self._rivers = self._run.fitted.model, self._run.rivers
        return self

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        """Write a run folder, which `load` and the command line open.

        Args:
            folder: Where.
            overwrite: Replace an earlier result there.
            report: After `fit`, also score the test period and write the report, as `torchhydro train` does.
        """
        model = self._trained()
        with atomic_folder(Path(folder).expanduser(), overwrite) as partial:
            write_model(model, partial)
            if report and self._run is not None:
                self._run.write(partial)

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
        age, start = parse_age(max_age), self._timestamp(origin, "origin")
        is_forecast = _is_forecast(weather_ahead)
        matched = self._match(data, series, read_options, start, True)
        model = next(iter(matched.models.values()))
        model.refuse_whole_series()
        levels = levels_or_configured(above, self.config, matched.river_names)
        lows, periods = levels_by_river(below, matched.river_names), parse_periods(total)
        request = Request(start, _quantiles(quantiles, model.config), levels, age, is_forecast, lows, periods)
        if self._model is None and self._pretrained and (steps := horizon_for_totals(matched, request)):
            matched = self._source(data, self._pretrained.reaching(steps)).match(
                data, series, read_options, start, True
            )
        outlook = Outlook(issue_forecast(matched, request))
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
        first, last = self._timestamp(start, "start"), self._timestamp(end, "end")
        is_forecast = _is_forecast(weather_ahead)
        matched = self._match(data, series, read_options, first, False)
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

    def _observed_forecasts(self, data: Any, options: dict[str, Any]) -> pd.DataFrame:
        forecasts = self.hindcast(data, **options)
        if forecasts.empty:
            raise TorchHydroError(
                "No observed step in this period can be forecast. Give an earlier start, or more data."
            )
        return forecasts

    def _or_training_data(self, data: Any) -> Any:
        """A record that was given in memory cannot be read again."""
        return self._rivers if data is None and self.config.data.path is None else data

    def _match(self, data: Any, *request: Any) -> Matched:
        """`ModelSource.match`, which a pooled network also answers for rivers that it has not seen."""
        data = self._or_training_data(data)
        try:
            return self._source(data).match(data, *request)
        except NewRiversError:
            model = self._trained()
            if not model.local.network.has_neural_head or model.config.protocol != "causal":
                raise
        from torchhydro.training.new_rivers import match_new_rivers

        return match_new_rivers(model, data, *request)

    def _source(self, data: Any = None, pretrained: PretrainedModels | None = None) -> ModelSource:
        pretrained = pretrained or self._pretrained
        if self._gauges:
            return BasinModels(self._config, self._gauges)
        if not self._model and pretrained and read_basin(self._config.data.path if data is None else data):
            return BasinModels(pretrained.config, pretrained)
        return self._model or pretrained or self._trained()

    def _timestamp(self, given: Any, name: str) -> pd.Timestamp | None:
        return _parse_time(given, name, self._model.spec if self._model else None)

    def _trained(self) -> TrainedModel:
        if self._gauges:
            raise TorchHydroError("A basin has a model for each gauge. Load one from the run's folder gauges/.")
        if self._model is None and self._pretrained is not None:
            raise TorchHydroError("The pretrained model has learnt nothing that needs saving. Call fit() to adapt it.")
        if self._model is None:
            raise TorchHydroError("This Forecaster has not been fitted. Call fit(), or Forecaster.load(folder).")
        return self._model


def _is_forecast(weather_ahead: str) -> bool:
    if weather_ahead not in ("forecast", "measured"):
        raise TorchHydroError(f"weather_ahead cannot be '{weather_ahead}'. Give 'forecast' or 'measured'.")
    return weather_ahead == "forecast"


def _quantiles(given: Sequence[float] | None, config: Config) -> Sequence[float]:
    return config.quantiles if given is None else load_config({"quantiles": given}).quantiles


def _parse_time(given: Any, name: str, spec: ModelSpec | None) -> pd.Timestamp | None:
    if given is None:
        return None
    try:
        time = pd.to_datetime(given, format="ISO8601") if isinstance(given, str) else pd.Timestamp(given)
    except (ValueError, TypeError):
        time = pd.NaT
    if time is pd.NaT:
        raise TorchHydroError(f"The {name} '{given}' is not a date. Write it as 2020-03-31 or 2020-03-31T12:00.")
    if time.tz is None or spec is None or step_days(spec.step) >= 1:
        return time.tz_localize(None)
    if len(offsets := set(spec.utc_offsets.values())) != 1:
        raise TorchHydroError(
            f"The {name} '{given}' has a time zone, and the model knows no single one for its records. Give the time "
            "on the record's own clock, without an offset."
        )
    return time.tz_convert(None) + pd.Timedelta(minutes=offsets.pop())
