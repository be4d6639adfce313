"""Gauges in England: the Environment Agency's Hydrology archive, carried on by its flood-monitoring service."""

import re
from typing import Any

import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.sources.replies import environment_agency_measure, environment_agency_rows
from torchhydro.services.base import Gauge, GaugeService, Series, spans
from torchhydro.services.session import ServiceError, address

_ARCHIVE = "environment.data.gov.uk/hydrology/id"
_LIVE = "environment.data.gov.uk/flood-monitoring/id"
_ARCHIVE_LIMIT, _LIVE_LIMIT = 2_000_000, 10_000
_DAYS_OF_READINGS = 365
_LIVE_KEEPS = pd.Timedelta(days=28)
_GUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}(_\w+)?")
# In metres. Two levels that differ by more at the same times are measured from different datums.
_SAME_LEVEL = 0.05


class EnvironmentAgency(GaugeService):
    name = "The Environment Agency"
    credit = (
        "River data: Environment Agency, Open Government Licence 3. This uses Environment Agency flood and river level "
        "data from the real-time data API (Beta)"
    )
    # It takes three requests, and the ids of series do not change.
    description_lasts = pd.Timedelta(days=365)

    def describe(self, code: str) -> Gauge:
        station = self._station(code)
        guid, reference = station["@id"].rpartition("/")[2], _first(station.get("stationReference"))
        live = self._items(f"{_LIVE}/stations/{reference}/measures") if reference else []
        return Gauge(
            code=guid,
            name=" at ".join(filter(None, [_first(station.get("riverName")), _first(station["label"])])),
            series=series_in(self._items(f"{_ARCHIVE}/measures", station=guid), live),
            latitude=_first(station.get("lat")),
            longitude=_first(station.get("long")),
            day_starts=9,
        )

    def rows(self, gauge: Gauge, series: Series, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        items = []
        for first, last in [(start, end)] if series.is_daily else spans(start, end, _DAYS_OF_READINGS):
            self.session.show(f"Fetching {series.quantity} at {gauge.name}: {first:%Y-%m-%d} onwards")
            dates = {"mineq-date": f"{first:%Y-%m-%d}", "maxeq-date": f"{last:%Y-%m-%d}", "_limit": _ARCHIVE_LIMIT}
            items += self._items(f"{_ARCHIVE}/measures/{series.id}/readings", **dates)
        rows = environment_agency_rows(items)
        return self._with_live(rows, series, start) if series.live_id and end > self.session.now else rows

    def _with_live(self, archive: pd.DataFrame, series: Series, start: pd.Timestamp) -> pd.DataFrame:
        """The archive's rows, and after them the live service's. A day of overlap shows whether their levels agree."""
        measured = archive.dropna(subset="value")
        last = measured["time"].max() if len(measured) else ""
        since = pd.Timestamp(last).tz_convert(None) - pd.Timedelta(days=1) if last else start - pd.Timedelta(minutes=1)
        since = max(since, self.session.now - _LIVE_KEEPS)
        try:
            path = f"{_LIVE}/measures/{series.live_id}/readings"
            live = environment_agency_rows(self._items(path, since=f"{since:%Y-%m-%dT%H:%M:%SZ}", _limit=_LIVE_LIMIT))
        except ServiceError as error:
            self.session.warnings.append(("service", f"The latest readings are missing. {error}"))
            return archive
        if series.quantity == "stage" and len(live):
            both = measured.merge(live, on="time")
            apart = abs((both["value_x"] - both["value_y"]).median())
            if apart > _SAME_LEVEL or (both.empty and live["unit"].iloc[0] != series.unit):
                message = "The latest readings were left out, as their datum does not seem to be the archive's."
                self.session.warnings.append(("service", message))
                return archive
        return pd.concat([archive[archive["time"] <= last], live[live["time"] > last]])

    def _station(self, code: str) -> dict[str, Any]:
        if _GUID.fullmatch(code):
            found = self._items(f"{_ARCHIVE}/stations/{code}")
        else:
            searches = (self._items(f"{_ARCHIVE}/stations", **{key: code}) for key in ("stationReference", "wiskiID"))
            found = next(filter(None, searches), [])
        if not found:
            raise TorchHydroError(
                f"The Environment Agency has no station '{code}'. Give its station reference, WISKI ID or GUID, as "
                "https://environment.data.gov.uk/hydrology shows them."
            )
        if len(found) > 1:
            choices = ", ".join(f"ea:{one['@id'].rpartition('/')[2]} ({_first(one['label'])})" for one in found[:6])
            raise TorchHydroError(f"The Environment Agency has {len(found)} stations '{code}'. Give one of: {choices}.")
        return found[0]

    def _items(self, path: str, **query: Any) -> list[dict[str, Any]]:
        """Empty where the service has no such thing. A lone item comes without a list round it."""
        try:
            items = self.session.get_json(self.name, address(path), query)["items"]
        except ServiceError as error:
            if error.status == 404:
                return []
            raise
        return items if isinstance(items, list) else [items]


def series_in(measures: list[dict[str, Any]], live_measures: list[dict[str, Any]]) -> list[Series]:
    """A station's series, from the two services' lists of measures. The live ids are too irregular to be composed."""
    live: dict[str, str] = {}
    for identifier in (measure["@id"].rpartition("/")[2] for measure in live_measures):
        _, name, unit = environment_agency_measure(identifier)
        if unit in ("m3/s", "m", "mAOD") and re.search("-(flow|level-stage|level-tidal_level)-", identifier):
            live.setdefault(name, identifier)
    series = []
    for measure in measures:
        # The daily lowest and highest have names of their own. There is no daily mean of a level.
        _, name, _ = environment_agency_measure(measure["notation"])
        if name in ("flow", "stage"):
            is_daily = measure.get("period") == 86400
            fields = {"quantity": name, "is_daily": is_daily, "unit": measure["unitName"], "id": measure["notation"]}
            series.append(Series(**fields, live_id=None if is_daily else live.get(name)))
    return series


def _first(value: Any) -> Any:
    """Where stations were merged, a field holds a list."""
    return value[0] if isinstance(value, list) else value
