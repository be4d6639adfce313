"""Forecasts from any source, ours or someone else's, laid beside a record for scoring."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchhydro.config.schema import DataConfig
from torchhydro.data.archives import ArchiveFile
from torchhydro.data.issue_steps import PlacedRows
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import quantile_levels
from torchhydro.evaluation.verification import Issued
from torchhydro.reading.forecasts.table import Forecasts

log = logging.getLogger("torchhydro")

_FEWEST_QUANTILES = 5


class RiverRows(NamedTuple):
    """One source's forecasts of one river, sorted by origin and lead."""

    origin: np.ndarray
    """`(row,)`: the record's row of the first origin that could use the issue."""
    lead: np.ndarray
    issued: Issued

    @property
    def keys(self) -> np.ndarray:
        """`(row,)`: one number for each pair of origin and lead."""
        return (self.origin.astype(np.int64) << 20) + self.lead

    def take(self, rows: np.ndarray) -> "RiverRows":
        return RiverRows(self.origin[rows], self.lead[rows], self.issued[rows])


def read_sources(forecasts: Any, data: DataConfig, rivers: Rivers) -> dict[str, dict[str, RiverRows]]:
    """By the source's name and the river. A table with a column `model` is a source for each of its models.

    `forecasts` is a file, a folder or a DataFrame; a list of these; or a mapping of names to them.
    """
    if isinstance(forecasts, Mapping):
        given = [(str(name), source) for name, source in forecasts.items()]
    else:
        given = [(_name_of(one), one) for one in (forecasts if isinstance(forecasts, list | tuple) else [forecasts])]
    if not given:
        raise TorchHydroError("Name the forecasts to verify: torchhydro verify FORECASTS --data RECORD")
    sources: dict[str, dict[str, RiverRows]] = {}
    for label, source in given:
        archive = ArchiveFile.beside(_predictions_of_run(source) or source, data, rivers)
        for note in archive.forecasts.notes:
            log.warning("%s: %s", label, note)
        models = archive.forecasts.rows.groupby("model", observed=True, sort=False)
        for model, rows in models:
            name = f"{label}: {model}" if len(models) > 1 and model else label
            name = next(one for one in (name, *(f"{name} {at}" for at in range(2, 1000))) if one not in sources)
            own = replace(archive.forecasts, rows=rows.dropna(axis=1, how="all"))
            sources[name] = _by_river(name, replace(archive, forecasts=own), rivers)
    return sources


def _name_of(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        return "forecasts"
    return Path(os.path.abspath(source)).stem or "forecasts"  # noqa: PTH100 (a link keeps its own name)


def _predictions_of_run(source: Any) -> Path | None:
    """A folder that `train`, `backtest` or `compare` wrote stands for its forecasts of the test period."""
    path = Path(source).expanduser() / "predictions.csv" if isinstance(source, str | os.PathLike) else None
    return path if path and os.path.isfile(path) else None  # noqa: PTH113 (Path.is_file fails on a long name)


def _by_river(name: str, archive: ArchiveFile, rivers: Rivers) -> dict[str, RiverRows]:
    forecasts, target = archive.forecasts, rivers.target
    levels = dict(sorted(quantile_levels(forecasts.rows).items(), key=lambda pair: pair[1]))
    levels = {column: level for column, level in levels.items() if 0 < level < 1 and len(levels) > 1}
    named = archive.sources(target, rivers.variables[target].quantity, is_target=True)
    if not (mean := named[0] if named else "q50" if "q50" in forecasts.rows else None):
        raise TorchHydroError(
            f"{name} has the columns {', '.join(forecasts.variables[:10])}, and none is a forecast of '{target}'. "
            f"Call that column '{target}', or choose the record's column with data.target."
        )
    if 0 < len(levels) < _FEWEST_QUANTILES:
        log.warning("%s has only %d quantiles, so its CRPS and rank histogram are rough.", name, len(levels))
    archive = replace(archive, forecasts=_with_unit_of(mean, list(levels), forecasts))
    return {
        river: _rows(archive, placed, rivers, river, mean, levels)
        for river, placed in archive.by_river(rivers, of_target=True).items()
    }


def _with_unit_of(mean: str, quantiles: list[str], forecasts: Forecasts) -> Forecasts:
    unit = forecasts.units.get(mean)
    return replace(forecasts, units=(dict.fromkeys(quantiles, unit) if unit else {}) | forecasts.units)


def _rows(
    archive: ArchiveFile, placed: PlacedRows, rivers: Rivers, river: str, mean: str, levels: dict[str, float]
) -> RiverRows:
    issues = archive.issues(placed, [mean], rivers, river, rivers.target, is_found_weather=False)
    issue, lead = np.nonzero(~np.isnan(issues.means[:, 0]))
    values, probabilities = issues.values[issue, :, lead], None
    if levels and values.shape[1] == 1:
        times, horizon = issues.times[issues.origins], issues.values.shape[-1]
        columns = (
            archive.issues(placed, [one], rivers, river, rivers.target, is_found_weather=False) for one in levels
        )
        quantiles = np.column_stack([one.at(times, horizon)[issue, 0, lead] for one in columns])
        # A quantile that was asked for only on some mornings is left out.
        if (whole := ~np.isnan(quantiles).any(axis=0)).sum() > 1:
            values, probabilities = np.sort(quantiles[:, whole]), np.array(list(levels.values()))[whole]
    return RiverRows(issues.origins[issue], lead + 1, Issued(issues.means[issue, 0, lead], values, probabilities))
