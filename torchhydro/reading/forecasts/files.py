"""From files, folders and DataFrames of forecasts to one long table."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import union_categoricals

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits
from torchhydro.reading.forecasts.agency_files import nwps_forecast, pi_xml_forecasts
from torchhydro.reading.forecasts.netcdf import read_netcdf_forecasts
from torchhydro.reading.forecasts.table import KEYS, Forecasts, read_table
from torchhydro.reading.rivers import NOT_A_RECORD, with_patterns_expanded
from torchhydro.reading.sources.files import JSON_START, NETCDF_SIGNATURES, XML_START, read_file
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.tables.table import RawTable, quoted
from torchhydro.reading.values.units import convert, same_unit

# The other keys describe the layout of the record's file, which an archive need not share.
_SHARED_OPTIONS = ("date_order", "last_year", "timezone", "decimal", "missing")
_DATE_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_ T.]?(\d\d)(?:[-_:h]?(\d\d)(?:\d\d)?)?)?(?!\d)"
)
_MOST_NOTES = 6


def read_forecasts(source: Any, options: ReadOptions, step: str, known: Collection[str] = ()) -> Forecasts:
    """Read an archive of forecasts.

    Args:
        source: A file, a folder with a file for each issue, a DataFrame, or a list of these.
        options: The record's. Those about the spelling of dates and numbers apply here too.
        step: The record's, in which leads are counted unless they have a unit.
        known: The record's columns. A name among these, such as `up1`, is never taken for a lead or a member.
    """
    options = ReadOptions(**{key: getattr(options, key) for key in _SHARED_OPTIONS})
    parts = [read_table(table, options, step, known, issued) for table, issued in _tables(source, options)]
    if not parts:
        raise TorchHydroError(f"There are no files of forecasts in {source}. Check the path.")
    return _joined(parts)


def _tables(source: Any, options: ReadOptions) -> Iterator[tuple[RawTable, pd.Timestamp | None]]:
    """Each table in `source`, with the time in its file's name."""
    source = with_patterns_expanded(source)
    for entry in source if isinstance(source, list | tuple) else [source]:
        if isinstance(entry, pd.DataFrame):
            yield from_frame(entry, "The DataFrame of forecasts"), None
            continue
        if not isinstance(entry, str | os.PathLike) or not str(entry).strip() or "\x00" in str(entry):
            raise TorchHydroError(f"Give the forecasts as a file, a folder or a DataFrame, not {quoted(repr(entry))}.")
        path = Path(os.path.expanduser(entry))  # noqa: PTH111 (Path.expanduser fails on a name such as ~$flow.xlsx)
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists fails on a name that is too long)
            raise TorchHydroError(f"There is no file or folder {path}. Check the path of the forecasts.")
        for file in _files_in(path) if path.is_dir() else [path]:
            issued = _time_in(file.name) or (_time_in(file.parent.name) if path.is_dir() else None)
            yield from ((table, issued) for table in _file_tables(file, options))


def _files_in(folder: Path) -> list[Path]:
    """Those in its subfolders too. Hidden files, such as one that is still being written, are passed over."""
    entries = [
        entry for entry in sorted(folder.iterdir()) if not NOT_A_RECORD.fullmatch(entry.name.removesuffix(".xml"))
    ]
    return [file for entry in entries for file in (_files_in(entry) if entry.is_dir() else [entry])]


def _file_tables(path: Path, options: ReadOptions) -> list[RawTable]:
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(200)
        if head.startswith(NETCDF_SIGNATURES):
            limits.check_bytes(path.stat().st_size, str(path))
            return [read_netcdf_forecasts(path.read_bytes(), str(path))]
        if read := pi_xml_forecasts if XML_START.match(head) else nwps_forecast if JSON_START.match(head) else None:
            limits.check_bytes(path.stat().st_size, str(path))
            return read(path.read_bytes(), str(path)) or read_file(path, options)
    return read_file(path, options)


def _time_in(name: str) -> pd.Timestamp | None:
    """Such as 2024-03-31, 20240331 or 2024033106. A name with two dates is of a period, not of an issue."""
    times = []
    for fields in _DATE_IN_NAME.findall(name):
        try:
            times.append(pd.Timestamp(*(int(field or 0) for field in fields)))
        except ValueError:
            continue
    return times[0] if len(times) == 1 else None


def _joined(parts: Sequence[Forecasts]) -> Forecasts:
    """On the first clock that any gives, and with each column in the first unit that any gives it."""
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))[:_MOST_NOTES]
    if len(parts) == 1:
        return replace(parts[0], notes=notes)
    offset = next((part.utc_offset for part in parts if part.utc_offset is not None), None)
    units = {name: unit for part in reversed(parts) for name, unit in part.units.items()}
    frames = [_in_units(part.on_clock(offset), units) for part in parts]
    labels = {key: union_categoricals([frame[key] for frame in frames]) for key in KEYS[2:]}
    rows = pd.concat([frame.drop(columns=list(labels)) for frame in frames], ignore_index=True)
    return Forecasts(rows.assign(**labels), units, offset, notes)


def _in_units(part: Forecasts, units: dict[str, str]) -> pd.DataFrame:
    rows = part.rows
    for name, unit in part.units.items():
        if name in rows and not same_unit(unit, units[name]):
            if (values := convert(rows[name], unit, units[name])) is None:
                raise TorchHydroError(
                    f"{quoted(name)} is in {units[name]} in some forecasts and in {unit} in others. Use one unit."
                )
            rows = rows.assign(**{name: values})
    return rows
