"""A record that was fetched, as a CSV file that reads back to the same values."""

from datetime import timezone
from pathlib import Path

import pandas as pd

from torchhydro.data.rivers import Rivers
from torchhydro.reading import Ensemble, Reading, Station, spreadsheet_safe
from torchhydro.reading.tables.table import tidy
from torchhydro.reading.times.clocks import offset_name
from torchhydro.utils.folders import atomic_file


def write_record(path: Path, reading: Reading) -> None:
    """With the station, the credits and the time of fetching in lines above the table, and units in the header.

    An ensemble's scenarios follow the past that they share, told apart by a column `member`.
    """
    table, fetched = reading.frame, reading.station.fetched
    names = {name: _with_unit(name, reading.units.get(name)) for name in table}
    if fetched and fetched.flags is not None:
        flags = fetched.flags.map(spreadsheet_safe).reindex(table.index)
        table = pd.concat([table.iloc[:, :1], flags.rename("flag"), table.iloc[:, 1:]], axis=1)
    if reading.ensemble:
        table = _with_scenarios(table, reading.ensemble)
    if reading.utc_offset is not None:
        table = table.tz_localize(timezone(reading.utc_offset))
    heading = "".join(f"# {tidy(line)}\n" for line in _heading(reading.station))
    text = heading + table.rename(columns=names).to_csv(index_label="date", lineterminator="\n")
    with atomic_file(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_fetched_records(folder: Path, rivers: Rivers) -> None:
    """Keep in `folder` a file for each river that came from a web service, which may give other values tomorrow."""
    for number, (name, frame) in enumerate(rivers.frames.items(), 1):
        if (station := rivers.stations.get(name)) and station.fetched:
            folder.mkdir(exist_ok=True)
            offset = pd.Timedelta(minutes=rivers.utc_offsets[name]) if rivers.zone(name) else None
            reading = Reading(frame, units=rivers.units_by_river.get(name, {}), utc_offset=offset, station=station)
            write_record(folder / file_name(name, number), reading)


def file_name(river: str, number: int) -> str:
    """The river's name if it can be a file's, and otherwise its number."""
    return f"{river}.csv" if river.replace("-", "").replace("_", "").replace(" ", "").isalnum() else f"{number}.csv"


def _with_unit(name: str, unit: str | None) -> str:
    return spreadsheet_safe(name if not unit or name.endswith((")", "]")) else f"{name} ({unit})")


def _heading(station: Station) -> list[str]:
    lines, fetched = [f"Station name: {station.title}"] if station.title else [], station.fetched
    if station.levels:
        lines.append("Flood levels: " + "; ".join(f"{name} = {level:.10g}" for name, level in station.levels.items()))
    if fetched is None:
        return lines
    if station.day_offset is not None:
        lines.append(f"Time zone: {offset_name(station.day_offset)}")
    if fetched.weather_points:
        lines.append("Weather at: " + " and ".join(f"{north}N {east}E" for north, east in fetched.weather_points))
    source = f" from {fetched.source}" if fetched.source else ""
    return [*lines, f"Fetched by torchhydro{source} at {fetched.time:%Y-%m-%dT%H:%M}Z", *fetched.credits]


def _with_scenarios(table: pd.DataFrame, ensemble: Ensemble) -> pd.DataFrame:
    differ = pd.concat([own.max(axis=1) > own.min(axis=1) for own in ensemble.columns.values()], axis=1).any(axis=1)
    parted = int(differ.argmax()) if differ.any() else len(table)
    scenarios = [
        table.iloc[parted:].assign(
            member=str(at), **{name: own.iloc[parted:, at] for name, own in ensemble.columns.items()}
        )
        for at in range(ensemble.size)
    ]
    return pd.concat([table.iloc[:parted], *scenarios])
