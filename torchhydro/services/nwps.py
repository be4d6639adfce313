"""Flood stages and the official forecast of a US gauge, from NOAA's National Water Prediction Service."""

from typing import Any

import pandas as pd

from torchhydro.reading.sources.replies import nwps_rows
from torchhydro.reading.values.units import convert
from torchhydro.services.cache import FRESH, remembered
from torchhydro.services.session import ServiceError, Session, address

_NAME = "The National Weather Service"
_ROOT = "api.water.noaa.gov/nwps/v1/gauges"
_CATEGORIES = {"action": "action", "minor": "minor flood", "moderate": "moderate flood", "major": "major flood"}
_UNITS = {"stage": "ft", "flow": "ft3/s"}
"""Those of USGS's series."""


def flood_levels(session: Session, number: str) -> dict[str, dict[str, float]]:
    """For the gauge with this USGS number: by quantity, and then by name."""
    return levels_in(_gauge(session, number))


def official_forecast(session: Session, number: str) -> pd.DataFrame | None:
    """For the gauge with this USGS number, as `GaugeService.official_forecast` describes it."""
    gauge = _gauge(session, number)
    # Many gauges have flood stages and are never forecast.
    if not gauge or not gauge["pedts"].get("forecast"):
        return None
    path = f"{gauge['lid']}/stageflow/forecast"
    return forecast_in(remembered(session, f"nwps {path}", lambda: _get(session, path), FRESH))


def levels_in(gauge: dict[str, Any]) -> dict[str, dict[str, float]]:
    """The levels in a reply about a gauge. One that is not set is written as -999 or -9999."""
    flood, levels = gauge.get("flood") or {}, {}
    for quantity, unit in _UNITS.items():
        given = {name: (flood.get("categories") or {}).get(key, {}).get(quantity) for key, name in _CATEGORIES.items()}
        lowest = 0 if quantity == "flow" else -999
        known = {name: level for name, level in given.items() if level is not None and level > lowest}
        if known and (factor := convert(1.0, flood.get(f"{quantity}Units"), unit)):
            levels[quantity] = {name: round(level * factor, 6) for name, level in known.items()}
    return levels


def forecast_in(reply: dict[str, Any]) -> pd.DataFrame | None:
    """The forecast in a reply, or None if there is no current one."""
    rows = nwps_rows(reply).dropna(subset="value")
    rows = rows[rows["unit"] == rows["name"].map(_UNITS)]
    if rows.empty:
        return None
    times = pd.to_datetime(rows["time"], utc=True).dt.tz_localize(None)
    forecast = rows.assign(time=times).pivot_table(index="time", columns="name", values="value")
    forecast.attrs = {"issued": pd.Timestamp(reply["issuedTime"]).tz_convert(None), "by": "National Weather Service"}
    return forecast


def _gauge(session: Session, number: str) -> dict[str, Any]:
    def fetch() -> dict[str, Any]:
        reply = _get(session, number)
        return reply and {"lid": reply["lid"], "flood": reply.get("flood"), "pedts": reply.get("pedts") or {}}

    return remembered(session, f"nwps {number}", fetch)


def _get(session: Session, path: str) -> dict[str, Any]:
    """Empty for a gauge that the service does not know."""
    try:
        # The Weather Service asks for a minute between tries, and our forecast need not wait for that.
        return session.get_json(_NAME, address(f"{_ROOT}/{path}"), retries=0)
    except ServiceError as error:
        if error.status == 404:
            return {}
        raise
