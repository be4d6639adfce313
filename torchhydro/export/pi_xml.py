"""Forecasts as Delft-FEWS PI-XML time series."""

from pathlib import Path
from xml.etree.ElementTree import Comment, Element, ElementTree, SubElement, indent

import numpy as np
import pandas as pd

from torchhydro.export.forecasts import ExportedForecast
from torchhydro.reading.sources.xml_series import PI_NAMESPACE
from torchhydro.reading.tables.table import tidy
from torchhydro.reading.times.steps import parse_step

PARAMETERS = {"flow": "Q.forecast", "stage": "H.forecast"}
_SCHEMA = "https://fewsdocs.deltares.nl/schemas/version1.0/pi-schemas/pi_timeseries.xsd"
_HOUR = pd.Timedelta(hours=1)


def write_pi_xml(path: Path, forecasts: list[ExportedForecast], remarks: list[str]) -> None:
    """For each river, a series for the mean, one for each quantile and chance, and an ensemble of its traces.

    The format has no field for a quantile or a chance, so `qualifierId` holds its column's name. `remarks`, such as
    warnings and credits, become comments at the top.
    """
    # Ensembles need version 1.4, and forecastDate 1.5.
    root = Element("TimeSeries", {"xmlns": PI_NAMESPACE, "version": "1.5"})
    root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
    root.set("xsi:schemaLocation", f"{PI_NAMESPACE} {_SCHEMA}")
    for remark in remarks:
        root.append(Comment(f" {tidy(remark).replace('--', '- -').replace('--', '- -')} "))
    if (clock := _common_clock(forecasts)) is not None:
        SubElement(root, "timeZone").text = f"{clock / _HOUR:.4g}"
    for forecast in forecasts:
        shift = pd.Timedelta(0) if clock is None or forecast.utc_offset is None else clock - forecast.utc_offset
        times = [_stamp(time + shift) for time in [forecast.issued, *forecast.ends]]
        for name, values in forecast.table.items():
            _add_series(root, forecast, times, values.to_numpy(), None if name == "predicted" else str(name))
        for number, trace in enumerate(forecast.traces):
            _add_series(root, forecast, times, trace, "trace", number)
    indent(root)
    ElementTree(root).write(path, "UTF-8", xml_declaration=True)


def _common_clock(forecasts: list[ExportedForecast]) -> pd.Timedelta | None:
    """A file has one zone. Days keep their dates where the rivers' zones differ, and shorter steps go into UTC."""
    offsets = {forecast.utc_offset for forecast in forecasts}
    if len(offsets) == 1:
        return offsets.pop()
    return None if None in offsets or forecasts[0].is_of_periods else pd.Timedelta(0)


def _stamp(time: pd.Timestamp) -> dict[str, str]:
    return {"date": f"{time:%Y-%m-%d}", "time": f"{time:%H:%M:%S}"}


def _time_step(name: str) -> dict[str, str]:
    step = parse_step(name)
    if not step.in_months:
        return {"unit": "second", "multiplier": str(step.size // 1_000_000)}
    return {"unit": "nonequidistant"} if step.first_days else {"unit": "month", "multiplier": str(step.size)}


def _add_series(
    root: Element,
    forecast: ExportedForecast,
    times: list[dict[str, str]],
    values: np.ndarray,
    qualifier: str | None,
    member: int | None = None,
) -> None:
    """`times` are the origin's and then each value's. The schema fixes the order of the header's fields."""
    fields = {
        "type": "mean" if forecast.is_of_periods else "instantaneous",
        "locationId": forecast.name,
        "parameterId": PARAMETERS.get(forecast.quantity, f"{forecast.quantity}.forecast"),
        "qualifierId": qualifier,
        "ensembleId": None if member is None else "torchhydro",
        "ensembleMemberIndex": None if member is None else str(member),
        "timeStep": _time_step(forecast.step),
        "startDate": times[1],
        "endDate": times[-1],
        "forecastDate": times[0],
        "missVal": "NaN",
        "stationName": forecast.station.title,
        "units": "-" if qualifier in forecast.chances else forecast.unit,
    }
    series = SubElement(root, "series")
    header = SubElement(series, "header")
    for tag, content in fields.items():
        if isinstance(content, dict):
            SubElement(header, tag, content)
        elif content is not None:
            SubElement(header, tag).text = tidy(content)
    for time, value in zip(times[1:], values, strict=True):
        SubElement(series, "event", time | {"value": f"{value:.7g}" if np.isfinite(value) else "NaN", "flag": "0"})
