"""Time series in XML: Delft-FEWS PI-XML and WaterML 2.0."""

import datetime
import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, fromstring

import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.record import Quantity
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.sources.replies import as_rows, tables_of_rows, usgs_column
from torchhydro.reading.sources.workbooks import opened_as
from torchhydro.reading.tables.table import RawTable, tidy

PI_NAMESPACE = "http://www.wldelft.nl/fews/PI"
_WATERML = "{http://www.opengis.net/waterml/2.0}"
_TITLE, _LINK = "{http://www.w3.org/1999/xlink}title", "{http://www.w3.org/1999/xlink}href"
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
# The usual first letters of a FEWS parameter, as in Q.obs or P.forecast, and the codes of the US Weather Service.
_PI_QUANTITIES: dict[str, Quantity] = {
    "q": "flow", "qin": "flow", "qme": "flow", "sqin": "flow", "qine": "flow", "h": "stage", "stg": "stage",
    "p": "rain", "map": "rain", "fmap": "rain", "t": "temperature", "mat": "temperature", "fmat": "temperature",
}  # fmt: skip


@dataclass(frozen=True)
class PiSeries:
    """One series of a PI-XML file. A mean or total over a day or more is dated by its start, as our rows are."""

    location: str
    parameter: str
    qualifier: str
    member: str
    unit: str
    values: pd.Series
    forecast_time: pd.Timestamp | None
    """The header's `forecastDate`, as it is written."""
    zone: datetime.timezone | None
    is_dated_by_start: bool
    day_offset: pd.Timedelta | None
    """If it is dated by its start: the offset from UTC of the clock on which its days begin at midnight."""


def parse_xml(data: bytes, label: str) -> Element:
    """The root of a PI-XML or WaterML 2.0 file. Any other XML is an error."""
    # Neither format has a document type, whose entities could unpack to any size.
    if b"<!DOCTYPE" not in data:
        root = fromstring(data)
        if root.tag == f"{{{PI_NAMESPACE}}}TimeSeries" or any(root.iter(f"{_WATERML}MeasurementTimeseries")):
            return root
    raise TorchHydroError(f"{label} is XML, but neither PI-XML time series nor WaterML 2.0. Download it as CSV.")


def read_xml(data: bytes, label: str) -> list[RawTable]:
    """A table for each series in the file whose bytes are `data`."""
    with opened_as("XML", label):
        root = parse_xml(data, label)
        return _pi_tables(pi_series(root), label) if PI_NAMESPACE in root.tag else _waterml_tables(root, label)


def pi_series(root: Element) -> list[PiSeries]:
    """Every series of a PI-XML file that has a value."""
    hours = (root.findtext("{*}timeZone") or "").strip()
    zone = datetime.timezone(datetime.timedelta(hours=float(hours))) if hours else None
    found = [_pi_series(series, zone) for series in root.iterfind("{*}series")]
    return [series for series in found if series.values.count()]


def _pi_series(series: Element, zone: datetime.timezone | None) -> PiSeries:
    def field(name: str) -> str:
        return tidy("_".join(one.text or "" for one in series.iterfind(f"{{*}}header/{{*}}{name}")))

    def stamp(element: Element) -> str:
        return f"{element.attrib['date']}T{element.get('time', '00:00:00')}"

    events = series.findall("{*}event")
    times = pd.to_datetime([stamp(event) for event in events], format="ISO8601").as_unit("us")
    values = pd.Series([float(event.get("value", "nan")) for event in events], times, float)
    # In FEWS, flags 6 to 10 mean unreliable, missing or deleted. Higher ones mark a reset, or are a supplier's own.
    unreliable = pd.Series([6 <= int(event.get("flag", 0)) <= 10 for event in events], times, bool)
    values = values.mask(unreliable | (values == float(field("missVal") or "nan")))

    step = series.find("{*}header/{*}timeStep")
    unit, count = ("", 1) if step is None else (step.get("unit", ""), int(step.get("multiplier", 1)))
    months, seconds = count * {"month": 1, "year": 12}.get(unit, 0), count * _SECONDS.get(unit, 0)
    by_start = field("type") in ("mean", "accumulative") and (months > 0 or seconds >= _SECONDS["day"])
    day_offset = None
    if by_start:
        # A day from 09:00 goes by the date on which it starts, and one from 23:00 by the next.
        starts = times - pd.DateOffset(months=months, seconds=seconds)
        values.index = (starts + pd.Timedelta(minutes=719)).normalize()
        if zone is not None and len(events):
            day_offset = zone.utcoffset(None) - (starts[-1] - values.index[-1])
    forecast = series.find("{*}header/{*}forecastDate")
    return PiSeries(
        field("locationId"),
        field("parameterId"),
        field("qualifierId"),
        field("ensembleMemberIndex") or field("ensembleMemberId"),
        field("units"),
        values,
        None if forecast is None else pd.Timestamp(stamp(forecast)),
        zone,
        by_start,
        day_offset,
    )


def pi_quantity(parameter: str) -> Quantity | None:
    """What a parameter's id says that it measures. `T.water` is not the air's temperature."""
    quantity = _PI_QUANTITIES.get(re.split(r"[._]", parameter.lower())[0])
    return None if quantity == "temperature" and "wat" in parameter.lower() else quantity


def _pi_tables(found: list[PiSeries], label: str) -> list[RawTable]:
    """An ensemble's members become the columns `NAME`, `NAME_member01` and so on, of one table."""
    if not found:
        raise TorchHydroError(f"{label} holds no values. Export it again, for a period that has some.")
    groups: dict[tuple[str, str, str, int], list[PiSeries]] = {}
    for number, series in enumerate(found):
        key = series.location, series.parameter, series.qualifier, -1 if series.member else number
        groups.setdefault(key, []).append(series)
    tables = []
    for (location, parameter, qualifier, _), members in groups.items():
        first = members[0]
        is_alone = all(key[2] == qualifier for key in groups if key[:2] == (location, parameter))
        name = parameter if is_alone or not qualifier else f"{parameter}_{qualifier}"
        names = [name, *(f"{name}_member{number:02d}" for number in range(1, len(members)))]
        frame = pd.concat([member.values for member in members], axis=1, keys=names, sort=True)
        table = from_frame(frame if first.is_dated_by_start else frame.tz_localize(first.zone), label)
        table.station, table.layout = location or None, ["PI-XML"]
        table.units = dict.fromkeys(names, first.unit) if first.unit else {}
        if (quantity := pi_quantity(parameter)) and not qualifier.startswith("p_"):
            table.quantities = dict.fromkeys(names, quantity)
        if first.day_offset is not None:
            table.preamble = f"utc_offset_seconds\n{first.day_offset.total_seconds():.0f}\n"
        if first.is_dated_by_start:
            table.notes.append("PI-XML stamps a mean or a total at its end. Each is dated by its start here.")
        tables.append(table)
    return tables


def _waterml_tables(root: Element, label: str) -> list[RawTable]:
    rows = []
    for observation in root.findall(".//{*}OM_Observation") or [root]:
        station, name = _named(observation.find("{*}featureOfInterest")), _waterml_column(observation)
        for series in observation.iter(f"{_WATERML}MeasurementTimeseries"):
            uom = series.find(".//{*}uom")
            unit = "" if uom is None else uom.get("code") or uom.get("uom") or _named(uom)
            times, values = _waterml_points(series)
            rows += [(station, name, unit, time, value, "", True) for time, value in zip(times, values, strict=True)]
    return tables_of_rows(as_rows(rows), label, "WaterML 2.0")


def _waterml_points(series: Element) -> tuple[list[str], list[str | None]]:
    points = series.findall("{*}point/{*}MeasurementTVP")
    base, spacing = (series.findtext(f"{{*}}metadata//{{*}}{name}") for name in ("baseTime", "spacing"))
    if base and spacing and all(point.find("{*}time") is None for point in points):
        times = [(pd.Timestamp(base) + at * pd.Timedelta(spacing)).isoformat() for at in range(len(points))]
    else:
        points = [point for point in points if point.findtext("{*}time")]
        times = [point.findtext("{*}time", "").strip() for point in points]
    kind = series.find("{*}defaultPointMetadata//{*}interpolationType")
    if kind is not None and re.search("(?i)(average|total|max|min).*prec", kind.get(_LINK, "")) and len(times) > 1:
        # The value is of the interval before its stamp, while our days are dated by their start.
        step = pd.to_datetime(times, format="ISO8601", utc=True).sort_values().diff().min()
        if pd.Timedelta(hours=23) <= step <= pd.Timedelta(hours=25):
            times = [(pd.Timestamp(time) - pd.Timedelta(minutes=721)).date().isoformat() for time in times]
    return times, [point.findtext("{*}value") for point in points]


def _waterml_column(observation: Element) -> str:
    measured = observation.find("{*}observedProperty")
    if measured is not None and (code := re.search(r"parmCd=(\d{5})", measured.get(_LINK, ""))):
        links = " ".join(one.get(_LINK, "") for one in observation.iterfind("{*}procedure//*"))
        statistic = re.search(r"statCd=(\d{5})", links)
        return usgs_column(code[1], statistic[1] if statistic else "")
    return _named(measured) or "value"


def _named(element: Element | None) -> str:
    """An element's title, or else the end of its link, or else the first name inside it."""
    if element is None:
        return ""
    linked = re.split(r"[/#:]", element.get(_LINK, ""))[-1]
    inside = element.findtext(".//{*}identifier") or element.findtext(".//{*}name") or ""
    return tidy(element.get(_TITLE) or linked or inside)
