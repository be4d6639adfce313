"""Finds the basins of a CAMELS-US or Caravan folder, as it is unpacked, and picks basins by a list."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.reading.record import Reading
from torchhydro.reading.sources.decoding import decode
from torchhydro.reading.stations.records import same_station

_CAMELS_ARCHIVES = ("basin_timeseries*", "basin_dataset_public*")
_CAMELS_ATTRIBUTES = ("clim", "geol", "hydro", "name", "soil", "topo", "vege")
_WIDE = 12
# Notes that are true of every file of CAMELS-US.
_ROUTINE = re.compile(r"has no header|time of day was dropped|read as missing \('-999' x [\d,]+\)")
# Neither data set names these units in its files.
_CAMELS_UNITS = {"flow": "ft3/s"}
_CARAVAN_UNITS = {"streamflow": "mm/day", "total_precipitation_sum": "mm"}
_CARAVAN_UNITS |= {f"temperature_2m_{statistic}": "C" for statistic in ("mean", "min", "max")}


@dataclass(frozen=True)
class BasinFolder:
    """The files of a large-sample data set."""

    records: dict[str, list[Path]]
    """By basin, the files to join on their dates. The one with the flow comes first."""
    attribute_tables: list[Path]
    units: dict[str, str]

    def finished(self, reading: Reading, options: ReadOptions) -> Reading:
        """A basin's record with its units. Of a wide one, only the flow, the weather and the columns asked for stay."""
        units = {name: unit for name, unit in self.units.items() if name in reading.frame}
        frame, notes = reading.frame, [note for note in reading.notes if not _ROUTINE.search(note)]
        named = options.named_columns()
        # All of Caravan's columns would take gigabytes. With a name that is not among them, they stay to be offered.
        if named is not None and frame.shape[1] > _WIDE and all(name in frame for name in named):
            frame = frame[[name for name in frame if name in {*units, *named, *options.constant_columns()}]]
        return replace(reading, frame=frame, notes=notes, units=reading.units | units)


def find_basin_folder(folder: Path, forcing: str | None = None) -> BasinFolder | None:
    """The data set in `folder`, or None if it is an ordinary folder. `forcing` names the weather of CAMELS-US."""
    passed = [folder]
    while len(passed) < 5:
        if (folder / "usgs_streamflow").is_dir():
            return _camels_us(folder, passed, forcing)
        if any((folder / "timeseries" / kind).is_dir() for kind in ("csv", "netcdf")):
            return _caravan(folder)
        # Unpacking an archive often puts it in a folder of its own name.
        entries = list(folder.glob("[!._]*"))
        inner = entries if len(entries) == 1 else [path for name in _CAMELS_ARCHIVES for path in folder.glob(name)]
        if not (inner := sorted(path for path in inner if path.is_dir())):
            break
        passed.append(folder := inner[0])
    return None


def _caravan(root: Path) -> BasinFolder:
    # The same records may be there in both formats, and CSV needs no further package.
    paths = [*root.glob("timeseries/netcdf/*/[!.]*.nc"), *root.glob("timeseries/csv/*/[!.]*.csv")]
    records = dict(sorted({path.stem: [path] for path in paths}.items()))
    if not records:
        raise TorchHydroError(f"{root} looks like Caravan, but has no file such as timeseries/csv/camels/NAME.csv.")
    return BasinFolder(records, sorted(root.glob("attributes/*/[!.]*.csv")), _CARAVAN_UNITS)


def _camels_us(root: Path, passed: list[Path], forcing: str | None) -> BasinFolder:
    products = sorted(path.name for path in root.glob("basin_mean_forcing/*") if path.is_dir())
    if forcing is not None and forcing not in products:
        raise TorchHydroError(f"data.forcing: {root} has no weather '{forcing}'. {did_you_mean(forcing, products)}")
    weather: dict[str, Path] = {}
    if products:
        folder = root / "basin_mean_forcing" / (forcing or ("daymet" if "daymet" in products else products[0]))
        weather = {path.name.partition("_")[0]: path for path in folder.rglob("[!.]*_forcing_leap.txt")}
    flows = {path.name.partition("_")[0]: path for path in (root / "usgs_streamflow").rglob("[!.]*_streamflow_qc.txt")}
    if not flows:
        raise TorchHydroError(f"{root} looks like CAMELS-US, but has no file such as 01013500_streamflow_qc.txt.")
    records = {name: [flows[name], *([weather[name]] if name in weather else [])] for name in sorted(flows)}
    # The attributes are a download of their own, so they may lie in the records' folder or beside it.
    places = [place for one in (*passed, passed[0].parent) for place in (one, one / "camels_attributes_v2.0")]
    found = ([path for name in _CAMELS_ATTRIBUTES if (path := one / f"camels_{name}.txt").is_file()] for one in places)
    return BasinFolder(records, next(filter(None, found), []), _CAMELS_UNITS)


def choose_basins(available: Collection[str], wanted: str | Sequence[str], key: str) -> list[str]:
    """The names in `available` that `wanted` means, in the order of `available`.

    Args:
        available: The rivers' names.
        wanted: Names, as a list or with commas between them, or a text file with one on each line. Leading zeros and
            Caravan's prefix, as in `camels_01013500`, may be left out.
        key: The config key to name in a message.
    """
    chosen = set()
    for name in _listed(wanted, available, key):
        matches = [name] if name in available else matching_names(name, available)
        if len(matches) > 1:
            raise TorchHydroError(f"{key}: '{name}' could be {' or '.join(matches[:5])}. Give its whole name.")
        if not matches:
            raise TorchHydroError(f"{key}: there is no basin '{name}'. {did_you_mean(name, available)}")
        chosen.add(matches[0])
    if not chosen:
        raise TorchHydroError(f"{key} lists no basin. Name some, or leave the key out.")
    return [name for name in available if name in chosen]


def matching_names(name: str, available: Collection[str]) -> list[str]:
    """Those that are `name` but for case and leading zeros, or else for a prefix such as `camels_` too."""
    whole = [other for other in available if same_station(other, name)]
    return whole or [other for other in available if same_station(other.partition("_")[2] or other, name)]


def _listed(wanted: str | Sequence[str], available: Collection[str], key: str) -> list[str]:
    if not isinstance(wanted, str):
        return list(wanted)
    if wanted in available or not re.search(r"[/\\]|\.(txt|csv|lst)$", wanted, re.IGNORECASE):
        return [name.strip() for name in wanted.split(",") if name.strip()]
    try:
        text = decode(Path(wanted).expanduser().read_bytes(), None, wanted, [])[0]
    except OSError as error:
        raise TorchHydroError(f"{key}: {wanted} cannot be opened: {error.strerror}. Check the path.") from None
    names = [re.split(r"[,;\t#]", line)[0].strip().strip('"') for line in text.splitlines()]
    return [name for name in names if name and name.casefold() not in ("gauge_id", "basin", "station", "id")]
