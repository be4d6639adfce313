"""Train a model for each gauge of a basin file."""

import hashlib
import json
import logging
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchhydro.config import Config
from torchhydro.config.basin import BasinConfig
from torchhydro.data.basin import load_basin, upstream_read
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import run_scores
from torchhydro.forecaster import Forecaster
from torchhydro.model.basin import BASIN_FILE, gauge_folder
from torchhydro.report.document import Document
from torchhydro.report.pages.page import read_document
from torchhydro.report.text import plain_text
from torchhydro.report.views import ChartFilter
from torchhydro.results.result import Destination, Result
from torchhydro.utils.folders import atomic_folder

log = logging.getLogger("torchhydro")

_SCORES = {"nse": "NSE", "kge": "KGE", "skill": "skill"}


class BasinResult(Result):
    """Its `table` has each gauge's test scores, and its charts are those of the last gauge in the file."""

    @property
    def validation_scores(self) -> pd.Series:
        """A basin has none of its own, so this raises."""
        raise TorchHydroError("Each gauge of a basin has its own validation scores, in gauges/*/metrics.json.")

    @cached_property
    def forecaster(self) -> Forecaster:
        """The models of all the gauges, ready to `predict`."""
        return Forecaster.load(self._own_folder())


def train_basin(
    basin: BasinConfig, config: Config, destination: Destination, train: Callable[[Config, Rivers], Any]
) -> BasinResult:
    """`train` fits one river into its config's `out`. A run that is interrupted keeps the gauges that it finished."""
    records = load_basin(basin, config.data)
    for fault in records.left_out:
        raise TorchHydroError(f"{fault.series}: {fault.message.removeprefix('No forecast. ')}")
    settings = config.model_dump(
        mode="json", exclude_unset=True, exclude={"out": True, "overwrite": True, "data": {"path"}}
    )
    described = yaml.safe_dump(
        basin.model_dump(exclude_defaults=True) | settings, allow_unicode=True, sort_keys=False
    ).encode()
    identity = hashlib.sha256(described + "".join(one.fingerprint() for one in records.gauges.values()).encode())
    scores = {}
    with atomic_folder(destination.path, config.overwrite, identity.hexdigest()) as folder:
        for at, gauge in enumerate(basin.gauges):
            run, river = gauge_folder(folder, at, gauge.name), records.gauges[gauge.name]
            if not (run / "metrics.json").exists():
                log.warning("Training %s, gauge %d of %d.", gauge.name, at + 1, len(basin.gauges))
                try:
                    train(_gauge_config(config, river, upstream_read(basin, gauge), run), river)
                except TorchHydroError as error:
                    raise type(error)(f"{gauge.name}: {error}") from None
            scores[gauge.name] = run_scores(json.loads((run / "metrics.json").read_bytes())).iloc[0]
        (folder / BASIN_FILE).write_bytes(described)
        table = pd.DataFrame(scores).T.rename_axis("series").infer_objects()
        plain_text.write_csv(table.reset_index(), folder / "scores.csv")
        try:
            outlook = Forecaster.load(folder).outlook()
            plain_text.write_csv(outlook.table, folder / "forecast.csv")
            outlook.save_plot(folder / "forecast.html")
        except TorchHydroError as error:
            log.warning("There is no next forecast. %s", error)
    rows = [
        [str(name), *(plain_text.number(row[key], ratio=True) for key in _SCORES)] for name, row in table.iterrows()
    ]
    summary = (
        f"Scores of each gauge. Its own report is in gauges/.\n{plain_text.table(['gauge', *_SCORES.values()], rows)}"
    )
    return BasinResult(destination, table, summary, read_page=_last_gauges_page)


def _gauge_config(config: Config, river: Rivers, upstream: list[str], out: Path) -> Config:
    declared = {entry.name: entry.model_dump(exclude_unset=True) for entry in config.data.inputs or []}
    inputs = [declared.get(name, {"name": name}) for name in river.columns[1:] if name not in upstream]
    inputs += [{"name": name, "known_ahead": False} for name in upstream]
    [station] = river.stations.values()
    keys = {
        "data.path": None,
        "data.example": None,
        "data.target": river.target,
        "data.inputs": inputs,
        "out": str(out),
    }
    return config.updated(keys | ({"flood_levels": list(station.levels.values())} if station.levels else {}))


def _last_gauges_page(folder: Path, wanted: ChartFilter) -> Document:
    return read_document(max((folder / "gauges").glob("[0-9]*")), wanted)
