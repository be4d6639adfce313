"""Gauges in France, from Hub'Eau's hydrometry service."""

import re
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.sources.replies import hubeau_rows
from torchhydro.services import session
from torchhydro.services.base import Gauge, GaugeService, Series, spans
from torchhydro.services.session import address, failure

_ROOT = "hubeau.eaufrance.fr/api/v2/hydrometrie"
# No query may reach deeper than 20,000 rows, however it is paged.
_PAGE, _DAYS_OF_MEANS = 20_000, 15_000
_READINGS_KEPT = pd.Timedelta(days=27)
"""The service keeps readings for a month."""
_BETWEEN_PAGES = 0.1
# South, north, west and east: the mainland with Corsica, the Antilles, Guiana, and Réunion with Mayotte.
_FRANCE = [(41, 52, -6, 10), (14, 19, -64, -60), (2, 6, -55, -51), (-22, -12, 44, 56)]
_SERIES = [
    Series(quantity="flow", is_daily=True, unit="m3/s", id="QmnJ"),
    Series(quantity="flow", is_daily=False, unit="m3/s", id="Q"),
    Series(quantity="stage", is_daily=False, unit="m", id="H"),
]


class HubEau(GaugeService):
    name = "Hub'Eau"
    credit = "River data: Hub'Eau and HydroPortail (eaufrance.fr), Licence Ouverte"

    def describe(self, code: str) -> Gauge:
        code = code.upper()
        if not re.fullmatch(r"[A-Z0-9]{8}([A-Z0-9]{2})?", code):
            raise TorchHydroError(f"'{code}' is not a Hub'Eau code. A station's has ten characters: hubeau:K447001001.")
        key = "code_station" if len(code) == 10 else "code_site"
        found = [one for one in self._pages("referentiel/stations", {key: code}) if one[key] == code]
        # A site may have had several stations, and its rows would come once for each.
        found = [one for one in found if one.get("en_service")] or found
        if not found:
            raise TorchHydroError(f"Hub'Eau has no station {code}. Look up its code at https://hydro.eaufrance.fr.")
        if len(found) > 1:
            choices = ", ".join(f"hubeau:{one['code_station']} ({one['libelle_station']})" for one in found[:6])
            raise TorchHydroError(f"{code} is a site with {len(found)} stations. Give one of: {choices}.")
        [station] = found
        latitude, longitude = station.get("latitude_station"), station.get("longitude_station")
        # Some fifty stations are listed with the two swapped, and would get the weather of East Africa or its ocean.
        if latitude is not None and longitude is not None and _is_in_france(longitude, latitude):
            latitude, longitude = longitude, latitude
        return Gauge(
            code=station["code_station"],
            name=station["libelle_station"],
            series=_SERIES,
            latitude=latitude,
            longitude=longitude,
        )

    def rows(self, gauge: Gauge, series: Series, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        items: list[dict[str, Any]] = []
        key = "grandeur_hydro_elab" if series.is_daily else "grandeur_hydro"
        query = {"code_entite": gauge.code, key: series.id, "size": _PAGE}
        earliest = self.session.now - _READINGS_KEPT
        if series.is_daily:
            for first, last in spans(start, end, _DAYS_OF_MEANS):
                dates = {"date_debut_obs_elab": f"{first:%Y-%m-%d}", "date_fin_obs_elab": f"{last:%Y-%m-%d}"}
                items += self._pages("obs_elab", query | dates)
        elif end > earliest:
            items = self._pages(
                "observations_tr", query | {"date_debut_obs": f"{max(start, earliest):%Y-%m-%dT%H:%M:%SZ}"}
            )
        # The service ignores a parameter that it does not know, and then mixes the quantities.
        return hubeau_rows(item for item in items if item[key] == series.id)

    def _pages(self, path: str, query: dict[str, Any]) -> list[dict[str, Any]]:
        items, asked = [], []
        while query not in asked:
            asked.append(query)
            page = self.session.get_json(self.name, address(f"{_ROOT}/{path}"), query)
            items += page["data"]
            if not page.get("next") or not page["data"]:
                return items
            query = dict(parse_qsl(urlsplit(page["next"]).query))
            self.session.show(f"Fetching from Hub'Eau: {len(items):,} of {page.get('count', 0):,} rows")
            session.wait(_BETWEEN_PAGES)
        raise failure(self.name, 200, "its pages run in a circle")


def _is_in_france(latitude: float, longitude: float) -> bool:
    return any(south <= latitude <= north and west <= longitude <= east for south, north, west, east in _FRANCE)
