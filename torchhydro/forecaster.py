"""The library's face: fit, predict, save, load."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import pandas as pd

from torchhydro.config import Config, load_config
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.calendar import show_time, step_days
from torchhydro.data.faults import Fault
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.folders import staged
from torchhydro.model.ensemble import read_members
from torchhydro.model.files import read_model, write_model
from torchhydro.model.fitted import Model, Plan
from torchhydro.model.matching import read_for
from torchhydro.model.morning import Request, forecast_morning, noting
from torchhydro.model.origin import parse_age
from torchhydro.model.tables import forecast_table
from torchhydro.model.thresholds import Above, levels_by_river
from torchhydro.report.outlook import Outlook

log = logging.getLogger("torchhydro")


class Forecaster:
    """A model of one river or many.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.

    Wherever `data` is taken it may be a file, a folder, a DataFrame, or a mapping of river names to DataFrames.
    """

    def __init__(self, config: ConfigSource = None, overrides: Overrides = ()) -> None:
        self._config = load_config(config, overrides)
        self._model: Model | None = None

    @classmethod
    def _of(cls, model: Model) -> Self:
        forecaster = cls(model.config)
        forecaster._model = model
        return forecaster

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Open a run folder. Nothing in it is executed."""
        return cls._of(read_model(Path(folder).expanduser()))

    @property
    def config(self) -> Config:
        """After fitting, with every choice filled in."""
        return self._config if self._model is None else self._model.config

    def fit(self, data: Any = None) -> Self:
        """Learn from `data`, or from the config's `data.path`. The test period of `split` is held out."""
        from torchhydro.training.fit import fit, prepare
        from torchhydro.training.memory import enough_memory

        config = self._config.updated({"data.path": data}) if isinstance(data, str | Path) else self._config
        with enough_memory(config):
            self._model = fit(*prepare(config, data)).model
        return self

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        model = self._fitted()
        with staged(Path(folder).expanduser(), overwrite) as partial:
            write_model(model, partial)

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
            read_options: `target`, `inputs` and the keys of `read_record`, where this file differs from the first.

        Returns:
            A row per river and lead. Its `attrs` hold `warnings`, as text, and each river's `time_zone`, if known.
        """
        choices = {"origin": origin, "quantiles": quantiles, "above": above, "series": series, "max_age": max_age}
        outlook = self.outlook(data, **choices, **read_options)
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
        **read_options: Any,
    ) -> Outlook:
        """The forecast of `predict`, which describes the arguments, with its warnings, JSON and picture.

        Returns:
            An object with `table`, `warnings`, `notes`, `to_json()`, `plot()` and `save_plot(path)`.
        """
        age = parse_age(max_age)
        faults: list[Fault] = []
        with noting() as notes:
            model, members = self._read(data, series, read_options, faults)
            if model.config.protocol != "causal":
                raise TorchHydroError(
                    "This run used protocol=whole_series: its inputs were decomposed together with their future, which "
                    "a real forecast does not have. Train again with protocol=causal."
                )
            start, levels = _timestamp(origin, "origin", model.plan), _flood_levels(above, model.plan)
            morning = forecast_morning(
                model, members, Request(start, _quantiles(quantiles, model), levels, age), faults
            )
        if isinstance(data, Rivers):
            # The records that a model is trained on need not end together.
            morning = replace(morning, faults=[fault for fault in morning.faults if fault.kind != "stops_early"])
        outlook = Outlook(morning, notes)
        for warning in outlook.table.attrs["warnings"]:
            log.warning("%s", warning, extra={"label": "warning"})
        return outlook

    def hindcast(
        self,
        data: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        quantiles: Sequence[float] | None = None,
        above: Above = (),
        series: str | None = None,
        **read_options: Any,
    ) -> pd.DataFrame:
        """Every forecast of an observed step in a period, beside the simple references on the same rows.

        Args:
            data: The record. The other arguments but these two are as in `predict`.
            start: The first time forecast; by default the start of the test period.
            end: The first time after the period; by default the end of `data`.

        Returns:
            A row per river, origin and lead.
        """
        model = self._fitted()
        first_unseen = pd.Timestamp(model.plan.periods["test"])
        start = _timestamp(start, "start", model.plan) or first_unseen
        end = _timestamp(end, "end", model.plan) or pd.Timestamp("9999-01-01")
        if start < first_unseen:
            log.warning(
                "The model learnt from rows before %s, so its scores there flatter it.", show_time(first_unseen)
            )
        levels = levels_by_river(above, model.plan.rivers)
        rivers = read_for(model.plan, data, series, read_options)
        panel = model.panel(rivers)
        origins = panel.origins(start, end)
        features, wanted = model.features(panel, origins), _quantiles(quantiles, model)
        parts = [(origins, next(iter(levels.values())))]
        if len(origins) and len({tuple(own) for own in levels.values()}) > 1:
            parts = [(origins[rows], levels[stretch.name]) for stretch, rows in panel.by_river(origins)]
        tables = [forecast_table(model, features, rows, wanted, scored_until=end, above=own) for rows, own in parts]
        table = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
        table.attrs["time_zone"] = {river: zone for river in rivers.frames if (zone := rivers.zone(river))}
        return table if model.config.protocol == "causal" else table.assign(protocol=model.config.protocol)

    def _read(
        self, data: Any, series: str | None, options: dict[str, Any], faults: list[Fault]
    ) -> tuple[Model, list[Rivers]]:
        """The model that forecasts `data`, and its rivers for each member of an ensemble."""
        model = self._fitted()
        return model, read_members(lambda each: read_for(model.plan, data, series, each, faults), options)

    def _fitted(self) -> Model:
        if self._model is None:
            raise TorchHydroError("This Forecaster has not been fitted. Call fit(), or Forecaster.load(folder).")
        return self._model


def _quantiles(given: Sequence[float] | None, model: Model) -> Sequence[float]:
    return model.config.quantiles if given is None else load_config({"quantiles": given}).quantiles


def _flood_levels(above: Above, plan: Plan) -> dict[str, list[float]]:
    asked = levels_by_river(above, plan.rivers)
    kept = getattr(plan.config, "flood_levels", None)
    if isinstance(kept, dict):
        kept = {river: levels for river, levels in kept.items() if river in plan.rivers}
    return asked if any(asked.values()) else levels_by_river(kept, plan.rivers)


def _timestamp(given: Any, name: str, plan: Plan) -> pd.Timestamp | None:
    if given is None:
        return None
    try:
        time = pd.to_datetime(given, format="ISO8601") if isinstance(given, str) else pd.Timestamp(given)
    except (ValueError, TypeError):
        time = pd.NaT
    if time is pd.NaT:
        raise TorchHydroError(f"The {name} '{given}' is not a date. Write it as 2020-03-31 or 2020-03-31T12:00.")
    if time.tz is None or step_days(plan.step) >= 1:
        return time.tz_localize(None)
    if len(offsets := set(plan.utc_offsets.values())) != 1:
        raise TorchHydroError(
            f"The {name} '{given}' has a time zone, and the model knows no single one for its records. Give the time "
            "on the record's own clock, without an offset."
        )
    return time.tz_convert(None) + pd.Timedelta(minutes=offsets.pop())
