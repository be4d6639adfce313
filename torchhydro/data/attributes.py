"""Each river's static attributes, such as its area, from a table or from columns that never change."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading.basins import find_basin_folder, matching_names
from torchhydro.reading.sources.decoding import decode

_ID_COLUMNS = ("gauge_id", "basin", "basin_id", "station", "station_id", "series", "river", "id")
_HEADER = re.compile(rf"^\"?({'|'.join(_ID_COLUMNS)})\"? *[,;\t].*[a-z]", re.IGNORECASE | re.MULTILINE)
_MISSING = ("", "na", "nan", "n/a", "null", "none")

Cells = dict[str, dict[str, str]]
"""A table's text, by river and then by column."""


def load_attributes(
    data: DataConfig, source: Any, frames: Mapping[str, pd.DataFrame]
) -> tuple[dict[str, list[float]], list[str]]:
    """By river, the values of `data.attributes` in order, with NaN for one that is missing; and notes for the user.

    Args:
        data: The config's `data` section.
        source: What the records were read from. A CAMELS-US or Caravan folder brings its own tables.
        frames: Each river's record, with all its columns. One that the tables lack is looked for here.
    """
    if not data.attributes:
        return {}, []
    table = _read_tables(_table_paths(data, source))
    in_table = dict.fromkeys(column for row in table.values() for column in row)
    rows = {river: table.get(river) or _row_under_another_name(river, table) for river in frames}
    values: dict[str, list[float]] = {river: [] for river in frames}
    notes = []
    by_lower_case = {column.casefold(): column for column in in_table}
    for name in data.attributes:
        name = name if name in in_table else by_lower_case.get(name.casefold(), name)
        if name not in in_table and not any(name in frame for frame in frames.values()):
            mend = did_you_mean(name, in_table) if in_table else "Give data.attribute_table, with a row for each river."
            raise TorchHydroError(f"data.attributes: there is no attribute '{name}'. {mend}")
        for river, frame in frames.items():
            if name in in_table and not rows[river] and name not in frame:
                raise TorchHydroError(
                    f"The table of attributes has no row for '{river}'. Its rows include {', '.join(list(table)[:3])}. "
                    "Add one, or give data.attribute_table a table that has it."
                )
            value = _number(rows[river][name], name, river) if name in rows[river] else _constant(frame, name, river)
            values[river].append(value)
        if missing := [river for river in frames if math.isnan(values[river][-1])]:
            listed = ", ".join(missing[:5]) + (f" and {len(missing) - 5} more" if len(missing) > 5 else "")
            notes.append(f"The attribute '{name}' is missing for {listed}, so the training rivers' mean stands in.")
    return values, notes


def _table_paths(data: DataConfig, source: Any) -> list[Path]:
    if data.attribute_table is not None:
        return [Path(data.attribute_table).expanduser()]
    is_folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    folder = find_basin_folder(Path(source).expanduser(), data.forcing) if is_folder else None
    return folder.attribute_tables if folder else []


def _read_tables(paths: Sequence[Path]) -> Cells:
    table: Cells = {}
    for path in paths:
        header, *lines = _read_rows(path)
        key = next((name for name in header if name.casefold() in _ID_COLUMNS), header[0])
        seen = set()
        for line in lines:
            if len(line) != len(header):
                raise TorchHydroError(
                    f"{path} has {len(line)} cells in the row of '{line[0]}', for {len(header)} columns."
                )
            row = dict(zip(header, line, strict=True))
            if (river := row.pop(key)) in seen:
                raise TorchHydroError(f"{path} has two rows for '{river}'. Delete one.")
            seen.add(river)
            table.setdefault(river, {}).update(row)
    return table


def _read_rows(path: Path) -> list[list[str]]:
    """The header and the rows under it. Titles are skipped if the header names the rivers' column as is usual."""
    try:
        text = decode(path.read_bytes(), None, str(path), [])[0].strip()
        text = text[header.start() :] if (header := _HEADER.search(text)) else text
        separator = max(",;\t", key=text.partition("\n")[0].count)
        if separator != "," and not re.search(r"\d\.\d", text):
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
        rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=separator)]
    except (OSError, csv.Error) as error:
        why = error.strerror if isinstance(error, OSError) else error
        raise TorchHydroError(f"{path} cannot be read: {why}. Check data.attribute_table.") from None
    rows = list(filter(any, rows))
    if len(rows) < 2 or sum(map(bool, rows[0])) < 2:
        raise TorchHydroError(
            f"{path} is not a table of attributes. Give CSV with a header, then a row for each river, its name first."
        )
    return rows


def _row_under_another_name(river: str, table: Cells) -> dict[str, str]:
    matches = matching_names(river, table) or matching_names(river.partition("_")[2] or river, table)
    return table[matches[0]] if len(matches) == 1 else {}


def _number(cell: str, name: str, river: str) -> float:
    try:
        value = math.nan if cell.casefold() in _MISSING else float(cell)
    except ValueError:
        raise TorchHydroError(
            f"The attribute '{name}' is '{cell}' for {river}, which is not a number. Correct it, or leave it out."
        ) from None
    return value if math.isfinite(value) else math.nan


def _constant(frame: pd.DataFrame, name: str, river: str) -> float:
    known = frame[name].dropna() if name in frame else []
    if len(known) and min(known) != max(known):
        raise TorchHydroError(
            f"data.attributes: '{name}' changes over time in {river}. List it in data.inputs instead."
        )
    return float(min(known, default=math.nan))
