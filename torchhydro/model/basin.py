"""A model for each gauge of a basin file, trained or not."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.config import Config
from torchhydro.config.basin import BasinConfig, read_basin
from torchhydro.data.basin import load_basin, side_by_side, upstream_read
from torchhydro.data.loading import without_left_out
from torchhydro.data.rivers import Fault, Rivers
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.checkpoint import read_model
from torchhydro.model.matching import in_model_units
from torchhydro.model.model import Matched, TrainedModel
from torchhydro.model.untrained import PretrainedModels

BASIN_FILE = "basin.yaml"
"""In the run folder of a basin, beside a folder `gauges` with a run for each."""


def gauge_folder(run: Path, position: int, name: str) -> Path:
    return run / "gauges" / f"{position + 1:02}_{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:30]}".rstrip("_")


def read_gauge_models(run: Path) -> dict[str, TrainedModel] | None:
    """The models in a basin's run folder, by gauge. None if it is not a basin's."""
    if (
        (run / "model.json").exists()
        or (basin := read_basin(run / BASIN_FILE)) is None
        or not (run / "gauges").is_dir()
    ):
        return None
    return {gauge.name: read_model(gauge_folder(run, at, gauge.name)) for at, gauge in enumerate(basin.gauges)}


@dataclass(frozen=True)
class BasinModels:
    """The `ModelSource` of a basin file. Each gauge's model reads its own record and those of the gauges above it."""

    config: Config
    """Its `data.path` names the basin file, unless `match` is given one."""
    models: PretrainedModels | dict[str, TrainedModel]

    def match(
        self, data: Any, series: str | None, options: dict[str, Any], known_until: pd.Timestamp | None, is_next: bool
    ) -> Matched:
        """See `ModelSource`. `data` is a basin file, or a record to read in place of the basin's own `source`."""
        basin = self._basin(data)
        if series is not None and series not in (names := [gauge.name for gauge in basin.gauges]):
            raise TorchHydroError(f"The basin has no gauge '{series}'. {did_you_mean(series, names)}")
        settings = self.config.updated({f"data.{key}": value for key, value in options.items()}).data
        untrained = isinstance(self.models, PretrainedModels)
        records = load_basin(basin, settings, find_weather=untrained, known_until=known_until, is_next=is_next)
        gauges = [gauge for gauge in basin.gauges if series in (None, gauge.name)]
        each, left_out = [], list(records.left_out)
        for gauge in (gauge for gauge in gauges if gauge.name in records.gauges):
            river, upstream = records.gauges[gauge.name], upstream_read(basin, gauge)
            try:
                each.append(self._match_gauge(river, upstream, options, known_until, is_next))
            except TorchHydroError as error:
                left_out.append(Fault("left_out", f"No forecast. {error}", series=gauge.name))
        without_left_out([gauge.name for gauge in gauges], left_out)
        rivers = side_by_side([matched.rivers for matched in each])
        models = {name: model for matched in each for name, model in matched.models.items()}
        return Matched(replace(rivers, warnings=(*left_out, *rivers.warnings)), models, None if series else basin.name)

    def _basin(self, data: Any) -> BasinConfig:
        if (given := read_basin(data)) is not None:
            return given
        basin = read_basin(self.config.data.path)
        assert basin is not None
        if data is not None and (basin.source is None or isinstance(data, pd.DataFrame | dict)):
            raise TorchHydroError("This is a basin's model. Give it a basin file, or no data at all to read its own.")
        return basin if data is None else basin.model_copy(update={"source": data})

    def _match_gauge(
        self, river: Rivers, upstream: list[str], options: dict[str, Any], until: pd.Timestamp | None, is_next: bool
    ) -> Matched:
        [name] = river.frames
        if isinstance(self.models, PretrainedModels):
            data = self.config.updated({f"data.{key}": value for key, value in options.items()}).data
            if data.known_ahead or any(entry.known_ahead for entry in data.inputs or []):
                # What is declared known ahead is the weather, and never another gauge.
                listed = [entry.model_dump(exclude_unset=True) for entry in data.inputs or []]
                options = options | {"inputs": listed + [{"name": one, "known_ahead": False} for one in upstream]}
            return self.models.match(river, None, options, until, is_next)
        if name not in self.models or river.columns[1:] != (model := self.models[name]).spec.inputs:
            raise TorchHydroError("The run was trained without this gauge, or with other inputs for it. Train again.")
        matched = model.match(river, None, {}, until, is_next)
        return matched._replace(rivers=in_model_units(replace(matched.rivers, notes=river.notes), model.spec))
