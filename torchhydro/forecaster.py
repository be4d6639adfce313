"""The library's face: fit, predict, save, load."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from torchhydro.config import Config, load_config
from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.calendar import show_time, step_days
from torchhydro.errors import TorchHydroError
from torchhydro.folders import staged
from torchhydro.model.files import read_model, write_model
from torchhydro.model.fitted import Model, Plan
from torchhydro.model.matching import read_for
from torchhydro.model.origin import explain_unusable, next_origin
from torchhydro.model.tables import forecast_table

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

        config = self._config.updated({"data.path": data}) if isinstance(data, str | Path) else self._config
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
        above: float | Sequence[float] = (),
        series: str | None = None,
        **read_options: Any,
    ) -> pd.DataFrame:
        """Forecast past the last row of `data`.

        Args:
            origin: Forecast from this earlier time instead.
            quantiles: Other quantiles than the config's.
            above: Flood levels; each adds a column with the chance of passing it.
            series: Which of the model's rivers a single record is, if its name does not say.
            read_options: `target`, `inputs` and the keys of `read_record`, where this file differs from the first.
        """
        model = self._fitted()
        if model.config.protocol != "causal":
            raise TorchHydroError(
                "This run used protocol=whole_series: its inputs were decomposed together with their future, which a "
                "real forecast does not have. Train again with protocol=causal."
            )
        levels = model.config.quantiles if quantiles is None else load_config({"quantiles": quantiles}).quantiles
        thresholds = pd.to_numeric(np.atleast_1d(above), errors="coerce").astype(float)
        if not np.isfinite(thresholds).all():
            raise TorchHydroError("A flood level must be a finite number, in the target's units.")
        rivers = read_for(model.plan, data, series, read_options)
        panel = model.panel(rivers)
        origins, problems = [], []
        for stretch, frame in zip(panel.stretches, rivers.frames.values(), strict=True):
            row = next_origin(frame, panel.layout, _timestamp(origin, "origin", model.plan))
            position = stretch.stop - len(frame) + row
            prefix = f"{stretch.name}: " if len(rivers.frames) > 1 else ""
            if not panel.usable[position]:
                problems.append(prefix + explain_unusable(frame, panel.layout, row))
                continue
            origins.append(position)
            if origin is None and row + panel.layout.horizon + panel.layout.max_gap < len(frame) - 1:
                when = show_time(frame.index[row])
                log.warning("%sThe forecast starts from the last observation, on %s, not the last row.", prefix, when)
            lowest = frame.iloc[: row + 1, 0].tail(panel.layout.window).min()
            if lowest < 0 and model.config.data.kind == "flow":
                log.warning(
                    "%sThe latest flows include %g. If that is a code for a missing value, add data.missing=[%g].",
                    prefix,
                    lowest,
                    lowest,
                )
            if bridged := [column.name for column in panel.layout.columns if np.isnan(frame[column.name].iloc[row])]:
                when = show_time(frame.index[row])
                log.warning("%s%s is missing on %s; the value before the gap stands in.", prefix, bridged[0], when)
        if not origins:
            raise TorchHydroError(problems[0])
        for problem in problems:
            log.warning("%s", problem)
        features = model.features(panel, np.array(origins))
        return forecast_table(model, features, np.array(origins), levels, above=thresholds.tolist())

    def hindcast(
        self, data: Any = None, *, start: Any = None, end: Any = None, series: str | None = None
    ) -> pd.DataFrame:
        """Every forecast of an observed step from `start` to before `end`, beside persistence and AR on the same rows.

        By default from the start of the test period to the end of `data`. `series` is as in `predict`.
        """
        model = self._fitted()
        first_unseen = pd.Timestamp(model.plan.periods["test"])
        start = _timestamp(start, "start", model.plan) or first_unseen
        end = _timestamp(end, "end", model.plan) or pd.Timestamp("9999-01-01")
        if start < first_unseen:
            log.warning(
                "The model learnt from rows before %s, so its scores there flatter it.", show_time(first_unseen)
            )
        panel = model.panel(read_for(model.plan, data, series, {}))
        origins = panel.origins(start, end)
        table = forecast_table(model, model.features(panel, origins), origins, model.config.quantiles, scored_until=end)
        return table if model.config.protocol == "causal" else table.assign(protocol=model.config.protocol)

    def _fitted(self) -> Model:
        if self._model is None:
            raise TorchHydroError("This Forecaster has not been fitted. Call fit(), or Forecaster.load(folder).")
        return self._model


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
