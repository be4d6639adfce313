"""From a source to one regular record per river."""

import glob
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pandas as pd
from pydantic import ValidationError

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading import words
from torchhydro.reading.basins import BasinFolder, choose_basins, find_basin_folder
from torchhydro.reading.record import Reading
from torchhydro.reading.sources.files import read_file
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.stations.joining import join
from torchhydro.reading.stations.records import NoValuesError, read_stations, same_station
from torchhydro.reading.tables.layout import NoTableError
from torchhydro.reading.tables.table import RawTable, quoted, tidy
from torchhydro.reading.times.clocks import offset_in_seconds, offset_name
from torchhydro.reading.values.columns import likely_targets

Single: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Source: TypeAlias = Single | Sequence[Single] | Mapping[str, Single]
Options = TypeVar("Options", bound=ReadOptions)

NOT_A_RECORD = re.compile(
    r"([._]|~\$|(read_?me|licen[cs]e|credits|citation|changelog|notes|metadata)\b|thumbs\.db|desktop\.ini).*|"
    r".*(~|\.(md|rst|pdf|docx?|html?|xml|json|ya?ml|toml|png|jpe?g|svg|py|ipynb|r|sh|log|bak|zip|shp|shx|dbf|prj))",
    re.IGNORECASE,
)


def read_record(source: Source, **options: Any) -> pd.DataFrame:
    """`torchhydro.read_record`, for files and tables alone."""
    return record_of(read_rivers(source, validated_options(options, ReadOptions)))


def record_of(rivers: dict[str, Reading]) -> pd.DataFrame:
    """The only river's frame, with its notes and units in its `attrs`. The notes are logged too."""
    if len(rivers) > 1:
        raise TorchHydroError(
            f"There are {len(rivers)} stations ({', '.join(list(rivers)[:10])}{', ...' if len(rivers) > 10 else ''}). "
            f"Choose one with data.station; in Python, read_record(..., station={next(iter(rivers))!r})."
        )
    [reading] = rivers.values()
    frame = reading.frame
    for name in likely_targets(reading):
        if name in frame.attrs["spoiled"]:
            raise TorchHydroError(f"The column {quoted(name)} cannot be read: {frame.attrs['left_out'][name]}.")
    for note in reading.notes:
        logging.getLogger("torchhydro").warning(note)
    frame.attrs |= {"notes": list(reading.notes), "units": dict(reading.units), "quantities": dict(reading.quantities)}
    if reading.utc_offset is not None:
        frame.attrs["time_zone"] = offset_name(reading.utc_offset)
    return frame


def validated_options(options: dict[str, Any], schema: type[Options]) -> Options:
    for key in options:
        if key not in schema.model_fields:
            raise TorchHydroError(f"read_record has no option '{key}'. {did_you_mean(key, schema.model_fields)}")
    try:
        return schema(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        raise TorchHydroError(f"data.{problem['loc'][0]}={problem['input']!r}: {problem['msg']}.") from None


def read_rivers(source: Source, options: ReadOptions, step: str | None = None) -> dict[str, Reading]:
    """Every river in `source`, by name. `step` is used where a record is too short to show its own."""
    source = with_patterns_expanded(source)
    if isinstance(source, Mapping):
        rivers: dict[str, Reading] = {}
        for name, own in source.items():
            found = _read_single(own, options, step, str(name))
            rivers |= {str(name): next(iter(found.values()))} if len(found) == 1 else found
    elif isinstance(source, list | tuple):
        rivers = _join_sources([_read_single(own, options, step) for own in source], options)
    else:
        rivers = _read_single(source, options, step)
    if not rivers:
        raise TorchHydroError("No file was given. Name one in data.path.")
    if options.basins is not None and not options.station and len(rivers) > 1:
        return {name: rivers[name] for name in choose_basins(rivers, options.basins, "data.basins")}
    return _only(rivers, options.station) if options.station and len(rivers) > 1 else rivers


def with_patterns_expanded(source: Source) -> Source:
    """`source`, with the files that fit each pattern such as `R*.csv`. Windows' shells leave that to the program."""
    expanded: list[Any] = []
    given = source if isinstance(source, list | tuple) else [source]
    for entry in given:
        name = os.path.expanduser(entry) if isinstance(entry, str | os.PathLike) else ""  # noqa: PTH111
        is_pattern = re.search(r"[*?]", name) and "\x00" not in name and not os.path.lexists(name)
        # Brackets are common in the names of files, and are no pattern on Windows.
        found = sorted(glob.glob(name.replace("[", "[[]"))) if is_pattern else []  # noqa: PTH207
        expanded += found or [entry]
    return expanded if len(expanded) != 1 or given is source else expanded[0]


def _only(found: Mapping[str, Any], wanted: str) -> dict[str, Any]:
    names = [wanted] if wanted in found else [name for name in found if same_station(name, wanted)]
    if len(names) != 1:
        raise TorchHydroError(f"data.station: there is no station {quoted(wanted)}. {did_you_mean(wanted, found)}")
    return {names[0]: found[names[0]]}


def _read_single(source: Any, options: ReadOptions, step: str | None, name: str = "river") -> dict[str, Reading]:
    if isinstance(source, Reading) and source.station.fetched:
        return {source.station.fetched.river_name: source}
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        table = from_frame(source, "The DataFrame" if name == "river" else f"The DataFrame {quoted(name)}")
        if len(source) < 3 and isinstance(source.index, pd.DatetimeIndex):
            step = step or source.index.freqstr
        return _read_tables([table], name, options, step)
    if not isinstance(source, str | os.PathLike) or not str(source).strip() or "\x00" in str(source):
        raise TorchHydroError(f"Give a path, a list of paths or a DataFrame to read, not {quoted(repr(source))}.")
    if re.match(r"(https?|ftp)://", str(source)):
        raise TorchHydroError(f"{quoted(str(source))} is a web address. Download the file, and give its path.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path.expanduser fails on a name such as ~$flow.xlsx)
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir fails on a name that is too long)
        basins = find_basin_folder(path, options.forcing)
        return _read_basins(basins, options, step) if basins else _read_folder(path, options, step)
    return _read_tables(read_file(path, options), _stem(path), options, step)


def _stem(path: Path) -> str:
    return tidy(Path(path.name.removesuffix(".gz")).stem) or "river"


def _read_tables(tables: list[RawTable], name: str, options: ReadOptions, step: str | None) -> dict[str, Reading]:
    """The stations of one file. A single station goes by the file's name."""
    found: dict[str, list[tuple[str, Reading]]] = {}
    empty: dict[str, NoValuesError] = {}
    for number, table in enumerate(_blocks_to_read(tables), 1):
        for station, result in read_stations(table, options, step).items():
            parts = found.setdefault(station or name, [])
            if isinstance(result, Reading):
                parts.append((f"table{number}", result))
            else:
                empty[station or name] = result
    several = len(found) > 1
    if options.station and (several or (name not in found and not same_station(name, options.station))):
        found = _only(found, options.station)
    rivers = {station if several else name: join(parts, options) for station, parts in found.items() if parts}
    if not rivers:
        raise empty[next(iter(found))]
    if blank := [station for station, parts in found.items() if not parts]:
        next(iter(rivers.values())).notes.append(f"Skipped stations without values: {', '.join(blank[:20])}.")
    return rivers


def _blocks_to_read(tables: list[RawTable]) -> list[RawTable]:
    """A file's tables, each under the zone given at its top, and without a lone row such as the current weather."""
    if len(tables) == 1:
        return tables
    if offset_in_seconds(top := tables[0].preamble) is not None:
        zone = f"utc_offset_seconds\n{offset_in_seconds(top)}\n"
        tables = [replace(table, preamble=zone + table.preamble) for table in tables]
    longer = [table for table in tables if len(table.lines) > 1]
    for lone in [table for table in tables if len(table.lines) == 1] if longer else []:
        names_station = lone.station != longer[0].station or any(name in words.STATION for name in lone.columns)
        if not names_station and all(list(lone.columns) != list(table.columns) for table in longer):
            tables = [table for table in tables if table is not lone]
            longer[0].notes.append(f"Skipped the block of one row on {lone.place(0)}, which is no series.")
    return tables


def _read_basins(folder: BasinFolder, options: ReadOptions, step: str | None) -> dict[str, Reading]:
    """The basins of a CAMELS-US or Caravan folder that `options` asks for. No other is opened."""
    key, wanted = ("data.station", [options.station]) if options.station else ("data.basins", options.basins)
    each, rivers = options.model_copy(update={"station": None}), {}
    for name in folder.records if wanted is None else choose_basins(folder.records, wanted, key):
        files = [_read_tables(read_file(path, each), _stem(path), each, step) for path in folder.records[name]]
        [reading] = _join_sources(files, each).values()
        rivers[name] = folder.finished(reading, options)
    return rivers


def _read_folder(folder: Path, options: ReadOptions, step: str | None) -> dict[str, Reading]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise TorchHydroError(f"{folder} cannot be opened: {error.strerror}. Check the path (data.path).") from None
    files = [path for path in entries if path.is_file() and not NOT_A_RECORD.fullmatch(path.name)]
    skipped = [path.name for path in sorted(set(entries) - set(files))]
    named = [path for path in files if options.station and same_station(_stem(path), options.station)]
    each = options.model_copy(update={"station": None})
    rivers: dict[str, Reading] = {}
    origins: dict[str, Path] = {}
    for path in named or files:
        try:
            found = _read_tables(read_file(path, each), _stem(path), each, step)
        except NoTableError:
            if not re.search(r"(?i)attribut|station|site|gauges|meta|info|about|index", path.stem):
                raise
            skipped.append(path.name)
            continue
        for name in found.keys() & rivers.keys():
            raise TorchHydroError(
                f"{origins[name]} and {path} both hold the river {quoted(name)}. Move one of them out of the folder, "
                "or list both in data.path to join them."
            )
        rivers |= found
        origins |= dict.fromkeys(found, path)
    if not rivers:
        raise TorchHydroError(f"The folder {folder} holds no gauge files. Give a file, or a folder with one per river.")
    if skipped:
        listed = f"{', '.join(map(quoted, skipped[:10]))}{', ...' if len(skipped) > 10 else ''}"
        next(iter(rivers.values())).notes.append(f"Skipped in {folder}, as no gauge records: {listed}.")
    return _only(rivers, options.station) if options.station else rivers


def _join_sources(sources: list[dict[str, Reading]], options: ReadOptions) -> dict[str, Reading]:
    """Join station by station. A source with a single record, such as the weather, goes with every station."""
    names = list(dict.fromkeys(name for source in sources if len(source) > 1 for name in source))
    rivers = {}
    for name in names or [name for source in sources[:1] for name in source]:
        parts = []
        for number, source in enumerate(sources, 1):
            [only, *others] = source
            if not others and (only == name or only not in names):
                parts.append((only, source[only]))
            elif name in source:
                parts.append((f"source{number}", source[name]))
        rivers[name] = join(parts, options)
    return rivers
