"""Gauges of the US Geological Survey, from its Water Data API, through its own `dataretrieval` package."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import httpx
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.sources.replies import usgs_rows
from torchhydro.services import nldi, nwps
from torchhydro.services.base import Gauge, GaugeService, Series, spans
from torchhydro.services.session import RETRIES, ServiceError, address, failure

_QUANTITIES: dict[str, Literal["flow", "stage"]] = {"00060": "flow", "00065": "stage"}
_DAILY_MEAN = "00003"
# The service gives at most three years of readings at a time.
_DAYS_OF_READINGS = 365
_ROW_FIELDS = ["time", "value", "approval_status", "qualifier"]
_SERIES_FIELDS = [
    "id", "monitoring_location_name", "time_zone_abbreviation", "parameter_code", "statistic_id", "data_type",
    "unit_of_measure", "primary", "end",
]  # fmt: skip
_OVER_QUOTA = "A free key from https://api.waterdata.usgs.gov/signup/, in the variable API_USGS_PAT, allows more."


class Usgs(GaugeService):
    name = "USGS"
    credit = "River data: U.S. Geological Survey (provisional values may be revised)"

    def describe(self, code: str) -> Gauge:
        number = code.upper().removeprefix("USGS-")
        if not re.fullmatch(r"\d{8,15}", number):
            raise TorchHydroError(
                f"'{code}' is not a USGS site number, which has 8 to 15 digits. Keep the zeros in front, as in "
                "usgs:01634000."
            )
        # Asked for values, the service answers a mistyped number as it does a silent gauge.
        found = _ask("get_combined_metadata", monitoring_location_id=f"USGS-{number}", properties=_SERIES_FIELDS)
        if not found:
            raise TorchHydroError(f"USGS has no gauge {number}. Look up its number at https://waterdata.usgs.gov.")
        return gauge_in(number, found)

    def rows(self, gauge: Gauge, series: Series, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        query = {"monitoring_location_id": f"USGS-{gauge.code}", "time_series_id": series.id, "properties": _ROW_FIELDS}
        if series.is_daily:
            return usgs_rows(_ask("get_daily", time=[start, end], skip_geometry=True, **query))
        features = []
        for first, last in spans(start, end, _DAYS_OF_READINGS):
            self.session.show(f"Fetching {series.quantity} at {gauge.code} from USGS: {first:%Y-%m-%d} onwards")
            features += _ask("get_continuous", time=[first, last], **query)
        return usgs_rows(features)

    def basin_points(self, gauge: Gauge) -> list[tuple[float, float]]:
        return nldi.basin_points(self.session, gauge.code)

    def flood_levels(self, gauge: Gauge) -> dict[str, dict[str, float]]:
        return nwps.flood_levels(self.session, gauge.code)

    def official_forecast(self, gauge: Gauge) -> pd.DataFrame | None:
        return nwps.official_forecast(self.session, gauge.code)


def gauge_in(number: str, found: list[dict[str, Any]]) -> Gauge:
    """From the rows of `combined-metadata`, each of which describes the site and one of its series."""
    # Of several series of one kind, the reviewed one that runs longest comes first.
    found.sort(key=lambda one: (one.get("primary") == "Primary", one.get("end") or ""), reverse=True)
    series = [
        Series(
            quantity=_QUANTITIES[one["parameter_code"]],
            is_daily=one["statistic_id"] == _DAILY_MEAN,
            unit=one["unit_of_measure"].replace("^", ""),
            id=one["combined_meta_id"],
        )
        for one in found
        if one["parameter_code"] in _QUANTITIES
        and (one["statistic_id"] == _DAILY_MEAN or one["data_type"] == "Continuous values")
    ]
    # The point is shapely's if geopandas happens to be installed.
    point: Any = found[0].get("geometry")
    longitude, latitude = (point.x, point.y) if hasattr(point, "x") else (point or [None, None])[:2]
    return Gauge(
        code=number,
        name=found[0]["monitoring_location_name"],
        series=series,
        latitude=latitude,
        longitude=longitude,
        utc_offset=_standard_hours(found[0].get("time_zone_abbreviation"), longitude),
    )


def _ask(function: str, **query: Any) -> list[dict[str, Any]]:
    """The rows that a function of `dataretrieval.waterdata` gives. It pages, retries and sends the user's key."""
    with _quiet_client():
        import dataretrieval
        from dataretrieval import waterdata

        try:
            settings = waterdata.WaterdataConfiguration(base_url=address("api.waterdata.usgs.gov"), retries=RETRIES)
            with dataretrieval.configure(dataretrieval.Configuration(progress=False), settings):
                frame, _ = getattr(waterdata, function)(convert_type=False, **query)
        except dataretrieval.exceptions.ConfigurationError as error:
            raise ServiceError(f"The settings of USGS's dataretrieval package are wrong: {error}") from None
        except (dataretrieval.DataRetrievalError, httpx.HTTPError) as error:
            raise _explained(error) from None
    frame = pd.DataFrame(frame).astype(object)
    return frame.where(frame.notna(), None).to_dict("records")


@contextmanager
def _quiet_client() -> Iterator[None]:
    """The client logs advice to install geopandas, and each failure that it also raises."""
    logger = logging.getLogger("dataretrieval")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _explained(error: BaseException) -> ServiceError:
    """The client wraps the cause of a failure in errors about pages and chunks, which mean nothing to our users."""
    cause: BaseException | None = error
    while cause is not None:
        if status := getattr(cause, "status_code", None):
            said = "" if status == 429 else str(cause).partition(" (URL")[0].rpartition(f"{status}: ")[2]
            return failure("USGS", status, said, _OVER_QUOTA)
        if isinstance(cause, httpx.TimeoutException):
            return failure("USGS", None, "it did not answer in time")
        if isinstance(cause, httpx.ConnectError | httpx.ProxyError):
            return failure("USGS", None, str(cause))
        cause = cause.__cause__
    return failure("USGS", 200)


def _standard_hours(zone: str | None, longitude: float | None) -> float:
    with _quiet_client():
        from dataretrieval.codes.timezones import tz

    if (offset := tz.get(zone or "")) is None:
        return round((longitude or 0) / 15)
    return int(offset[:3]) + int(offset[0] + offset[3:]) / 60
