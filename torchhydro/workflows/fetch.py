"""Saves what the web services give as files, which forecast and train then read offline."""

import logging
from pathlib import Path

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError
from torchhydro.export.records import file_name, write_record
from torchhydro.reading import Reading
from torchhydro.reading.tables.table import counted
from torchhydro.services import read_source
from torchhydro.services.past_forecasts import past_forecasts
from torchhydro.services.schemes import gauges_in
from torchhydro.utils.folders import atomic_file

log = logging.getLogger("torchhydro")


def fetch(config: Config, out: Path | None, forecasts: Path | None = None) -> list[str]:
    """Write the record of each gauge that `data.path` names, with its weather. Returns a line about each file.

    Args:
        config: Its `data` section says what to fetch, as it does for `forecast`.
        out: A CSV file, or a folder for a file per river. By default each file is named after its river.
        forecasts: A CSV file for the weather forecasts that were issued in the past, if those are wanted too.
    """
    data = config.data
    gauges = gauges_in(data.path)
    if data.path is None or not (gauges or data.location):
        raise TorchHydroError(
            "Name a gauge, as in `torchhydro fetch usgs:01634000` (or ea:ID, hubeau:CODE). To add the weather to a "
            "file of your own, give the file and data.location=[LATITUDE,LONGITUDE]."
        )
    is_file = out is not None and bool(out.suffix) and not out.is_dir()
    for path in [out if is_file else None, forecasts]:
        if path is not None and path.suffix.lower() != ".csv":
            raise TorchHydroError(f"fetch writes CSV, so {path} must end in .csv.")
    if len(gauges) > 1 and len(gauges) == len(data.path) and (is_file or forecasts):
        raise TorchHydroError("Several gauges need a folder for --out, and each a command of its own for --forecasts.")

    readings = read_source(data.path, data, takes_weather=True, is_next=True)
    folder = out or Path()
    paths = [folder if is_file else folder / file_name(name, at) for at, name in enumerate(readings, 1)]
    given = [Path(word).expanduser() for word in ([data.path] if isinstance(data.path, str) else data.path)]
    targets = [path.resolve() for path in [*paths, *filter(None, [forecasts])]]
    if len(set(targets)) < len(targets) or any(path.resolve() in targets for path in given):
        raise TorchHydroError("That would write over a file that is being read or written. Name another with --out.")
    if not is_file:
        folder.mkdir(parents=True, exist_ok=True)
    lines = [_saved(path, reading) for path, reading in zip(paths, readings.values(), strict=True)]
    for fetched in filter(None, (reading.station.fetched for reading in readings.values())):
        if fetched.left_out:
            raise TorchHydroError(" ".join([*(why for _, why in fetched.left_out), "The other gauges were saved."]))
    if forecasts:
        table = past_forecasts(next(iter(readings.values())), data)
        with atomic_file(forecasts) as draft:
            table.to_csv(draft, index=False, lineterminator="\n")
        lines.append(f"Saved {forecasts}: {counted(table['issued'].nunique(), 'forecast')} of the weather.")
    return lines


def _saved(path: Path, reading: Reading) -> str:
    for note in reading.notes:
        log.warning("%s", note)
    for _, warning in reading.station.fetched.warnings if reading.station.fetched else []:
        log.warning("%s", warning, extra={"label": "warning"})
    write_record(path, reading)
    frame = reading.frame
    return f"Saved {path}: {', '.join(frame.columns)}, from {frame.index[0]:%Y-%m-%d} to {frame.index[-1]:%Y-%m-%d}."
