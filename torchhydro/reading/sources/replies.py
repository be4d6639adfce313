"""The JSON that web services reply with, whether it was saved as a file or has just arrived.

A gauge's reply becomes *rows*: a DataFrame with `station`, `name` (of the column that the value belongs in), `unit`,
`time` (as the service wrote it), `value`, `flag` (words such as `provisional` or `ice`) and `final` (whether the agency
has finished revising the value).
"""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.sources.workbooks import opened_as
from torchhydro.reading.tables.table import RawTable, tidy

Items = Iterable[Mapping[str, Any]]

_COLUMNS = ["station", "name", "unit", "time", "value", "flag", "final"]
_USGS_NAMES = {"00060": "flow", "00065": "stage", "00045": "precip", "00010": "water_temperature", "": "value"}
_USGS_STATISTICS = {"00001": "_max", "00002": "_min", "00003": "", "00006": "", "00011": "", "": ""}
# As in GUID-flow-m-86400-m3s-qualified, or 3400TH-level-stage-i-15_min-mASD.
_EA_MEASURE = re.compile(
    r"(?P<station>.+?)-(?P<parameter>flow|level|rainfall)-(?:(?P<qualifier>[^-]*)-)?(?P<statistic>[^-]+)-"
    r"(?P<period>\d+|\d+_\w+)-(?P<unit>.+?)(?:-qualified|-measured)?"
)
_EA_FLAGS = {"Good": "", "Estimated": "estimated", "Suspect": "doubtful", "Missing": "missing"}
_HUBEAU_NAMES = {"Q": "flow", "QmnJ": "flow", "QmM": "flow", "H": "stage", "HIXnJ": "stage_max", "QIXnJ": "flow_max"}
_HUBEAU_VALIDATED, _HUBEAU_DOUBTFUL = 16, 12


def read_reply(data: bytes, label: str) -> list[RawTable]:
    """The tables of a saved reply of USGS, the Environment Agency, Hub'Eau, GeoMet, NWPS or Open-Meteo."""
    with opened_as("JSON", label):
        reply = json.loads(data)
        first = reply[0] if isinstance(reply, list) else reply
        if first.get("error"):
            reason = tidy(str(first.get("reason") or first["error"]))[:200]
            raise TorchHydroError(f"{label} holds a service's error, and no record: {reason}. Download it again.")
        if "hourly" in first or "daily" in first:
            return [_weather_table(reply, label)]
        service, rows = gauge_rows(first, label)
        tables = tables_of_rows(rows, label, f"JSON from {service}")
        if first.get("next") or any(link.get("rel") == "next" for link in first.get("links", [])):
            tables[0].notes.append("This is one page of a longer reply. Save the other pages, and give them all.")
        return tables


def gauge_rows(reply: Mapping[str, Any], label: str) -> tuple[str, pd.DataFrame]:
    """The service that a reply is from, going by its layout, and its rows."""
    if "features" in reply:
        features = [feature["properties"] for feature in reply["features"]]
        if all("time" in feature and "value" in feature for feature in features):
            return "USGS", usgs_rows(features)
        if all("DISCHARGE" in feature or "LEVEL" in feature for feature in features):
            return "GeoMet", _geomet_rows(features)
    if isinstance(reply.get("value"), dict) and "timeSeries" in reply["value"]:
        return "USGS", _usgs_legacy_rows(reply["value"]["timeSeries"])
    if isinstance(reply.get("items"), list) and all("measure" in item for item in reply["items"]):
        return "the Environment Agency", environment_agency_rows(reply["items"])
    if "api_version" in reply and all("date_obs" in item or "date_obs_elab" in item for item in reply["data"]):
        return "Hub'Eau", hubeau_rows(reply["data"])
    if "primaryName" in reply:
        return "NWPS", nwps_rows(reply)
    raise TorchHydroError(
        f"{label} is JSON, but not a series from USGS, the Environment Agency, Hub'Eau, GeoMet, NWPS or Open-Meteo. "
        "Download the record as CSV."
    )


def as_rows(rows: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    """Rows from tuples in the order of their columns. A value that is no number, or is a code for none, is NaN."""
    frame = pd.DataFrame(list(rows), columns=_COLUMNS)
    values = pd.to_numeric(frame["value"], errors="coerce").astype(float)
    return frame.assign(value=values.mask(values.isin([-999, -9999, -999999])), final=frame["final"].astype(bool))


def tables_of_rows(rows: pd.DataFrame, label: str, layout: str) -> list[RawTable]:
    """A table for each series of each station. They are joined like the blocks of any other file."""
    tables = []
    for (station, name, unit), series in rows.groupby(["station", "name", "unit"], sort=False):
        if series["value"].count():
            table = from_frame(pd.DataFrame({"date": series["time"].array, name: series["value"].array}), label)
            table.station, table.layout = tidy(station) or None, [layout]
            table.units = {tidy(name): tidy(unit)} if unit else {}
            tables.append(table)
    if not tables:
        raise TorchHydroError(f"{label} holds no values. Check the station and the dates, and download it again.")
    return tables


def usgs_column(parameter: str, statistic: str) -> str:
    """The name of the column for a USGS parameter code and statistic code."""
    return _USGS_NAMES.get(parameter, f"parameter_{parameter}") + _USGS_STATISTICS.get(statistic, f"_{statistic}")


def usgs_rows(features: Items) -> pd.DataFrame:
    """From the properties of the features of the `daily` or `continuous` collection."""

    def row(feature: Mapping[str, Any]) -> tuple[Any, ...]:
        name = usgs_column(feature.get("parameter_code") or "", feature.get("statistic_id") or "")
        unit = (feature.get("unit_of_measure") or "").replace("^", "")
        final, qualifiers = feature.get("approval_status") == "Approved", feature.get("qualifier")
        flags = ([] if final else ["provisional"]) + (qualifiers if isinstance(qualifiers, list) else [])
        station = feature.get("monitoring_location_id") or ""
        return station, name, unit, feature["time"], feature["value"], " ".join(flags).lower(), final

    return as_rows(map(row, features))


def _usgs_legacy_rows(all_series: Items) -> pd.DataFrame:
    rows = []
    for series in all_series:
        station, parameter, statistic = f"{series['name']}:".split(":")[1:4]
        name, unit = usgs_column(parameter, statistic), series["variable"]["unit"]["unitCode"]
        for number, sensor in enumerate(series["values"], 1):
            own = name if number == 1 else f"{name}_{number}"
            rows += [(station, own, unit, one["dateTime"], one["value"], "", True) for one in sensor["value"]]
    return as_rows(rows)


def environment_agency_measure(address: str) -> tuple[str, str, str]:
    """The station, the column's name and the unit that the id of a series spells out."""
    identifier = address.rpartition("/")[2]
    if not (found := _EA_MEASURE.fullmatch(identifier)):
        return "", identifier, ""
    name = {"flow": "flow", "level": "stage", "rainfall": "precip"}[found["parameter"]]
    name += "_downstream" if found["qualifier"] == "downstage" else ""
    name += f"_{found['statistic']}" if found["statistic"] in ("min", "max") else ""
    unit = {"m3s": "m3/s", "m3_s": "m3/s", "l_s": "l/s", "Ml_d": "Ml/d", "mASD": "m", "---": ""}
    return found["station"], name, unit.get(found["unit"], found["unit"])


def environment_agency_rows(items: Items) -> pd.DataFrame:
    """From the readings of either the Hydrology or the flood-monitoring service."""
    measures: dict[str, tuple[str, str, str]] = {}

    def row(item: Mapping[str, Any]) -> tuple[Any, ...]:
        address = item["measure"] if isinstance(item["measure"], str) else item["measure"]["@id"]
        if address not in measures:
            measures[address] = environment_agency_measure(address)
        # A day runs from 09:00 on its date. Other times are in UTC, which the Hydrology service does not write.
        time = item["date"] if "-86400-" in address else item["dateTime"].removesuffix("Z") + "Z"
        flag, value = _EA_FLAGS.get(item.get("quality", ""), "provisional"), item.get("value")
        # The mean of a day that the archive has only part of, and has not checked, is not yet that day's mean.
        if flag == "provisional" and item.get("completeness") == "Incomplete":
            flag = "missing"
        is_missing = flag == "missing" or isinstance(value, list)
        return *measures[address], time, None if is_missing else value, flag, flag not in ("provisional", "missing")

    return as_rows(map(row, items))


def hubeau_rows(items: Items) -> pd.DataFrame:
    """From `obs_elab` or `observations_tr`, in m3/s and m. The service gives l/s and mm, and does not say so."""

    def row(item: Mapping[str, Any]) -> tuple[Any, ...]:
        kind = "_elab" if "date_obs_elab" in item else ""
        quantity, value = item[f"grandeur_hydro{kind}"], item[f"resultat_obs{kind}"]
        final = (item.get("code_statut") or 0) >= _HUBEAU_VALIDATED
        is_doubtful = item.get("code_qualification", item.get("code_qualification_obs")) == _HUBEAU_DOUBTFUL
        flag = " ".join(["provisional"] * (not final) + ["doubtful"] * is_doubtful)
        name, unit = _HUBEAU_NAMES.get(quantity, quantity), "m3/s" if quantity.startswith("Q") else "m"
        station = item.get("code_station") or item["code_site"]
        return station, name, unit, item[f"date_obs{kind}"], None if value is None else value / 1000, flag, final

    # Asked for a site, the service gives each row twice: for its station, and for none.
    items = list(items)
    return as_rows(map(row, [item for item in items if item.get("code_station")] or items))


def _geomet_rows(features: Items) -> pd.DataFrame:
    return as_rows(
        # The values were stored in single precision, which shows from the eighth digit on.
        (one.get("STATION_NUMBER", ""), name, unit, one.get("DATE") or one["DATETIME"], f"{one[key]:.7g}", "", True)
        for key, name, unit in (("DISCHARGE", "flow", "m3/s"), ("LEVEL", "stage", "m"))
        for one in features
        if one.get(key) is not None
    )


def nwps_rows(reply: Mapping[str, Any]) -> pd.DataFrame:
    """From the observed or the forecast series of a gauge, with flow in ft3/s where it comes in thousands."""

    def name(rank: str) -> str:
        # Flow has several names, such as River Discharge, so its unit tells which it is.
        return "flow" if reply[f"{rank}Units"] in ("kcfs", "cfs") else reply[f"{rank}Name"].lower()

    rows = as_rows(
        ("", name(rank), reply[f"{rank}Units"], point["validTime"], point.get(rank), "", False)
        for rank in ("primary", "secondary")
        for point in reply.get("data") or []
        if reply.get(f"{rank}Name") and not point["validTime"].startswith("0001")
    )
    in_thousands = rows["unit"] == "kcfs"
    rows.loc[in_thousands, "value"] = (1000 * rows.loc[in_thousands, "value"]).round(3)
    return rows.assign(unit=rows["unit"].replace(["kcfs", "cfs"], "ft3/s"))


def open_meteo_frame(reply: Any, block: str) -> pd.DataFrame:
    """The `hourly` or `daily` block of an Open-Meteo reply, averaged over its points if there are several."""
    points = reply if isinstance(reply, list) else [reply]
    times = points[0][block]["time"]
    names = [name for name in points[0][block] if name not in ("time", "sunrise", "sunset")]
    columns = {name: np.array([point[block][name] for point in points], float).mean(0) for name in names}
    if points[0][f"{block}_units"].get("time") == "unixtime":
        index = pd.to_datetime(np.array(times, np.int64) + points[0]["utc_offset_seconds"], unit="s")
    else:
        index = pd.to_datetime(times, format="ISO8601")
    frame = pd.DataFrame(columns, index.as_unit("us").rename("date"))
    frame.attrs["units"] = {name: unit for name, unit in points[0][f"{block}_units"].items() if name in names}
    return frame


def _weather_table(reply: Any, label: str) -> RawTable:
    first = reply[0] if isinstance(reply, list) else reply
    # Hours can be summed over the gauge's own day, so they are preferred unless only the days have rain.
    blocks = [block for block in ("hourly", "daily") if block in first]
    block = max(blocks, key=lambda block: any(name.startswith(("precip", "rain")) for name in first[block]))
    frame = open_meteo_frame(reply, block)
    if not frame.count().any():
        raise TorchHydroError(
            f"{label} holds no values, which is how Open-Meteo answers for dates that it does not have. Ask its "
            "archive for past dates, and its forecast for the last three months and the next 16 days."
        )
    table = from_frame(frame, label)
    table.preamble, table.layout = f"utc_offset_seconds\n{first['utc_offset_seconds']}\n", ["JSON from Open-Meteo"]
    if len(blocks) > 1:
        table.notes.append(f"The reply has both hourly and daily values, and the {block} ones were read.")
    if isinstance(reply, list) and len(reply) > 1:
        table.notes.append(f"The weather was averaged over the reply's {len(reply)} points.")
    return table
