"""Keeps each issued forecast as a file of its own, which `verify` and `data.forecasts` read."""

import hashlib
import logging
import re
from datetime import datetime
from pathlib import Path

import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.scores import CRPS_LEVELS
from torchhydro.operations.issue import FAN, IssuedForecast, RiverForecast
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.text.plain_text import write_csv
from torchhydro.utils.folders import atomic_file

log = logging.getLogger("torchhydro")

_LONGEST_NAME = 60


def keep_forecasts(
    issued: IssuedForecast, folder: Path, model: str | None, made: datetime, replace: bool
) -> list[Path]:
    """Write a CSV file for each river, and return the paths. See `Outlook.archive`.

    A file's name depends only on its origin, river and model, and it appears whole or not at all. So jobs need no lock.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise TorchHydroError(f"The archive {folder} cannot be made: {error.strerror}. Give a folder.") from None
    paths = []
    for river in issued.rivers:
        name, when = model or river.spec.name, river.origin.strftime("%Y-%m-%dT%H%M").removesuffix("T0000")
        paths.append(path := folder / f"{when}_{_file_word(river.name)}_{_file_word(name)}.csv")
        if path.exists() and not replace:
            log.warning("%s holds the forecast that was issued then, so it was kept.", path)
            continue
        warnings = [fault.message for fault in issued.warnings if fault.series in (None, river.name)]
        described = {"model": name, "made": made.isoformat(timespec="seconds"), "warnings": " | ".join(warnings)}
        with atomic_file(path) as draft:
            write_csv(_rows(river).assign(**described), draft)
    return paths


def _rows(river: RiverForecast) -> pd.DataFrame:
    """The forecast with enough quantiles for its CRPS, under the names that a table of forecasts has."""
    table = river.table.drop(columns="observed")
    more = river.prediction.columns([*CRPS_LEVELS, *FAN])
    table = table.assign(**{name: values[0, : len(table)] for name, values in more.items()})
    if river.zone:
        offset = river.zone.removeprefix("UTC") or "+00:00"
        table = table.assign(
            **{key: table[key].dt.strftime("%Y-%m-%dT%H:%M:%S") + offset for key in ("origin", "time")}
        )
    first = ["series", "origin", "time", "lead", "predicted"]
    table = table[[*first, *sorted(table.columns.drop(first), key=lambda name: (name[0] != "q", name))]]
    return table.rename(
        columns={"series": "station", "origin": "issued", "predicted": with_unit(river.spec.target, river.unit)}
    )


def _file_word(name: str) -> str:
    """`name` as part of a file's name on any system. One that had to be cut or respelt ends in a hash of itself."""
    word = re.sub(r"[^\w.-]+", "-", name, flags=re.ASCII)[:_LONGEST_NAME]
    is_spelt_out = word == re.sub(r"( \+)? ", "-", name)
    return word if is_spelt_out else f"{word}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"
