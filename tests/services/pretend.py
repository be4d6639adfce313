"""All the web services on one loopback port, with made-up values in the layouts of the real replies."""

import json
import threading
from collections import namedtuple
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import numpy as np
import pandas as pd

Request = namedtuple("Request", "path query headers")
HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
USGS, GUID, HUBEAU = "01234567", "11111111-2222-3333-4444-555555555555", "X123456701"
EA = "http://environment.data.gov.uk"
# 89 by 56 km, so its four parts are centred on latitudes 38.125 and 38.375, and longitudes -78.75 and -78.25.
BASIN = [[-79, 38], [-78, 38], [-78, 38.5], [-79, 38.5], [-79, 38]]


def days_since_2020(times):
    return np.asarray((pd.DatetimeIndex(times) - pd.Timestamp("2020")) / DAY)


def flow(times):
    """At these times in UTC."""
    return (50 + 20 * np.sin(days_since_2020(times) / 5)).round(3)


def rain(times, latitude=38.25):
    """In the hour before these times in UTC. It grows to the north."""
    hours = (days_since_2020(times) * 24).round()
    return np.where(hours % 53 < 9, hours % 4, 0) * (1 + (latitude - 38.25) * 0.8 * (abs(latitude - 38.25) < 1))


def temperature(times):
    return (10 + 8 * np.sin(days_since_2020(times) / 58)).round(1)


def naive(text):
    return pd.Timestamp(text).tz_localize(None)


class Pretend:
    def __init__(self):
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self.server.services = self
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()
        self.reset()

    def reset(self):
        self.now = pd.Timestamp("2024-05-20 13:20")
        self.opened = pd.Timestamp("2024-01-01")
        self.requests = []
        self.faults = {}
        """By a part of the path: the replies to give in place of the next real ones."""
        self.page_size = 100
        self.lag = 0
        """Days by which the archives are behind yesterday."""
        self.revision = 0.0
        """Added to provisional values."""
        self.live_datum = 0.0
        self.iced = []
        self.flood_flow = -9999

    def asked(self, part):
        return [request for request in self.requests if part in request.path]

    def days(self, start, end, hours_ahead=0):
        last = (self.now + hours_ahead * HOUR).normalize() - (1 + self.lag) * DAY
        return pd.date_range(max(naive(start), self.opened).normalize(), min(naive(end), last))

    def quarters(self, start, end):
        return pd.date_range(max(naive(start), self.opened).ceil("15min"), min(naive(end), self.now), freq="15min")

    def answer(self, path, query):
        host, _, rest = path[1:].partition("/")
        service = {
            "api.waterdata.usgs.gov": self.usgs,
            "api.water.usgs.gov": self.nldi,
            "api.water.noaa.gov": self.nwps,
            "environment.data.gov.uk": self.environment_agency,
            "hubeau.eaufrance.fr": self.hubeau,
        }.get(host)
        return service(rest, query) if service else self.open_meteo(host.removeprefix("customer-"), rest, query)

    def usgs(self, path, query):
        collection = path.removeprefix("ogcapi/v1/collections/").removesuffix("/items")
        if query["monitoring_location_id"] not in (f"USGS-{USGS}", "USGS-07654321"):
            rows = []
        elif collection == "combined-metadata":
            site = {"monitoring_location_name": "MADE-UP RIVER NEAR NOWHERE, VA", "time_zone_abbreviation": "EST"}
            keys = ["id", "parameter_code", "statistic_id", "data_type", "unit_of_measure", "primary", "end"]
            rows = [
                site | dict(zip(keys, series, strict=True))
                for series in [
                    ("spare", "00060", "00003", "Daily values", "ft^3/s", None, "2099-01-01"),
                    ("highest", "00060", "00001", "Daily values", "ft^3/s", "Primary", "2099-01-01"),
                    ("mean", "00060", "00003", "Daily values", "ft^3/s", "Primary", "2024-05-19"),
                    ("visits", "00060", None, "Field measurements", "ft^3/s", None, None),
                    ("flow", "00060", "00011", "Continuous values", "ft^3/s", "Primary", "2024-05-19"),
                    ("stage", "00065", "00011", "Continuous values", "ft", "Primary", "2024-05-19"),
                ]
            ]
        else:
            start, end = query["time"].split("/")
            if collection == "continuous" and naive(end) - naive(start) > 3 * 365 * DAY:
                return 400, {"code": "InvalidParameterValue", "description": "At most three years"}
            times = self.days(start, end, -5) if collection == "daily" else self.quarters(start, end)
            values = flow(times + (collection == "daily") * 17 * HOUR)
            values *= {"mean": 1, "flow": 1, "stage": 0.1}[query["time_series_id"]]
            provisional = times >= pd.Timestamp("2024-05-01")
            stamps = times.strftime("%Y-%m-%d" if collection == "daily" else "%Y-%m-%dT%H:%M:%S+00:00")
            rows = [
                {
                    "time": stamp,
                    "value": None if self.iced[:1] == [stamp] else f"{value + late * self.revision:.3f}",
                    "approval_status": "Provisional" if late else "Approved",
                    "qualifier": ["ICE"] if stamp in self.iced else None,
                }
                for stamp, value, late in zip(stamps, values, provisional, strict=True)
            ]
            np.random.default_rng(0).shuffle(rows)
        at, size = int(query.get("cursor", 0)), self.page_size * (1 if collection == "daily" else 100)
        point = None if query.get("skipGeometry") else {"type": "Point", "coordinates": [-78.0, 38.4]}
        features = [{"type": "Feature", "id": row.get("id", "x"), "properties": row, "geometry": point} for row in rows]
        following = f"{self.url}/api.waterdata.usgs.gov/{path}?{urlencode(query | {'cursor': at + size})}"
        links = [{"rel": "next", "href": following}] * (at + size < len(rows))
        return 200, {"type": "FeatureCollection", "features": features[at : at + size], "links": links}

    def nldi(self, path, query):
        if path != f"nldi/linked-data/nwissite/USGS-{USGS}/basin":
            return 404, {}
        outline = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [BASIN]}}
        return 200, {"type": "FeatureCollection", "features": [outline]}

    def nwps(self, path, query):
        if path == f"nwps/v1/gauges/{USGS}":
            stages = {"major": 10, "moderate": -9999, "minor": 7.5, "action": 6}
            categories = {name: {"stage": stage, "flow": -9999} for name, stage in stages.items()}
            categories["minor"]["flow"] = self.flood_flow
            flood = {"stageUnits": "ft", "flowUnits": "cfs", "categories": categories}
            return 200, {"lid": "MADV2", "usgsId": USGS, "pedts": {"forecast": "HGIFF"}, "flood": flood}
        if path != "nwps/v1/gauges/MADV2/stageflow/forecast":
            return 404, {"code": 5, "message": "not found"}
        times = pd.date_range(self.now.ceil("6h"), periods=12, freq="6h")
        data = [
            {"validTime": f"{time.isoformat()}Z", "primary": value / 10, "secondary": value / 1000}
            for time, value in zip(times, flow(times), strict=True)
        ]
        data[-1]["secondary"] = -999
        names = {"primaryName": "Stage", "primaryUnits": "ft", "secondaryName": "Flow", "secondaryUnits": "kcfs"}
        return 200, {"issuedTime": f"{self.now.floor('h').isoformat()}Z", **names, "data": data}

    def environment_agency(self, path, query):
        station = {"@id": f"{EA}/hydrology/id/stations/{GUID}", "label": ["Nowhere Bridge", "Nowhere"], "lat": 51.5}
        station |= {"long": -1.0, "riverName": "Madeup", "stationReference": "9900TH", "wiskiID": "SU99"}
        if path == "hydrology/id/stations":
            return 200, {"items": [station] * all(station[key] == value for key, value in query.items())}
        if path == f"hydrology/id/stations/{GUID}":
            return 200, {"items": [station]}
        if path == "hydrology/id/measures":
            kinds = ["flow-max-86400-m3s", "flow-m-86400-m3s", "flow-i-900-m3s", "level-max-86400-m", "level-i-900-m"]
            return 200, {
                "items": [
                    {"notation": f"{GUID}-{kind}-qualified", "period": int(kind.split("-")[2])}
                    | {"unitName": "m3/s" if "flow" in kind else "m"}
                    for kind in kinds
                ]
            }
        if path == "flood-monitoring/id/stations/9900TH/measures":
            kinds = ["level-downstage-i-15_min-mASD", "level-stage-i-15_min-mASD", "flow-water-i-15_min-m3_s"]
            return 200, {"items": [{"@id": f"{EA}/flood-monitoring/id/measures/9900TH-{kind}"} for kind in kinds]}
        if not path.endswith("/readings"):
            return 404, {}
        measure, scale = f"{EA}/{path.removesuffix('/readings')}", 1 if "-flow-" in path else 0.01
        if path.startswith("flood-monitoring"):
            times = self.quarters(max(naive(query["since"]) + HOUR / 60, self.now - 28 * DAY), self.now)
            values = flow(times) * scale + self.live_datum + 9 * ("downstage" in path)
            items = [
                {"dateTime": f"{time.isoformat()}Z", "measure": measure, "value": value}
                for time, value in zip(times, values, strict=True)
            ]
            return 200, {"items": items[::-1][: int(query.get("_limit", 500))]}
        start, end = query["mineq-date"], naive(query["maxeq-date"]) + DAY - HOUR / 4
        if "-m-86400" in path:
            times = self.days(start, end, -9) + 9 * HOUR
            values = flow(times + 12 * HOUR)
        else:
            times = self.quarters(start, min(end, self.now - (self.lag + 0.25) * DAY))
            values = flow(times) * scale
        items = [
            {"measure": {"@id": measure}, "date": stamp[:10], "dateTime": stamp}
            | ({"quality": "Missing"} if stamp[:10] in self.iced else {"value": value, "quality": quality})
            for stamp, value in zip(times.strftime("%Y-%m-%dT%H:%M:%S"), values, strict=True)
            for quality in ["Good" if stamp < "2024-05" else "Unchecked"]
        ]
        return 200, {"items": items[: int(query.get("_limit", 100))]}

    def hubeau(self, path, query):
        path = path.removeprefix("api/v2/hydrometrie/")
        where = {"code_site": HUBEAU[:8], "code_station": HUBEAU}
        if path == "referentiel/stations":
            station = where | {"libelle_station": "L'Inventée à Nullepart", "en_service": True}
            station |= {"latitude_station": 47.5, "longitude_station": 1.3}
            rows = [station] * any(query.get(key) == code for key, code in where.items())
        elif path == "obs_elab":
            days = self.days(query["date_debut_obs_elab"], query["date_fin_obs_elab"])
            rows = [
                where
                | {"date_obs_elab": day, "resultat_obs_elab": 1000 * value, "code_qualification": 20}
                | {"code_statut": 16 if day < "2024-05" else 4, "grandeur_hydro_elab": query["grandeur_hydro_elab"]}
                for day, value in zip(days.strftime("%Y-%m-%d"), flow(days + 12 * HOUR), strict=True)
            ]
        elif naive(query["date_debut_obs"]) < self.now - 28 * DAY:
            return 400, {"message": "date_debut_obs is more than a month ago"}
        else:
            # Newest first, at uneven steps.
            times = self.quarters(query["date_debut_obs"], self.now)[::-1]
            times = times[(times.minute != 15) | (times.hour % 2 == 0)]
            values = flow(times) * 1000 if query["grandeur_hydro"] == "Q" else flow(times) * 10 - 600
            rows = [
                where
                | {"date_obs": f"{time.isoformat()}Z", "resultat_obs": value, "code_statut": 4}
                | {"code_qualification_obs": 12 if self.iced else 16, "grandeur_hydro": query["grandeur_hydro"]}
                for time, value in zip(times, values, strict=True)
            ]
        at, size = int(query.get("cursor", 0)), self.page_size * (1 if path == "obs_elab" else 10)
        following = f"{self.url}/elsewhere/{path}?{urlencode(query | {'cursor': at + size})}"
        following = following if at + size < len(rows) else None
        page = {"count": len(rows), "next": following, "api_version": "2.0.1", "data": rows[at : at + size]}
        return 206 if following else 200, page

    def open_meteo(self, host, path, query):
        today, members = self.now.normalize(), [""]
        if (host, path) == ("archive-api.open-meteo.com", "v1/archive"):
            first, last = naive(query["start_date"]), naive(query["end_date"]) + DAY
        elif (host, path) == ("api.open-meteo.com", "v1/forecast") and int(query["past_days"]) <= 92:
            first, last = today - int(query["past_days"]) * DAY, today + int(query["forecast_days"]) * DAY
        elif (host, path) == ("ensemble-api.open-meteo.com", "v1/ensemble"):
            first, last = today, today + int(query["forecast_days"]) * DAY
            members += [f"_member{number:02d}" for number in range(1, 51)]
        elif (host, path) == ("single-runs-api.open-meteo.com", "v1/forecast"):
            if query["run"][:10] in self.iced:
                return 400, {"error": True, "reason": "The requested model run is not available"}
            first, last = naive(query["run"]), naive(query["run"]) + int(query["forecast_days"]) * DAY
        else:
            return 400, {"error": True, "reason": f"{host}/{path} was not expected"}
        times = pd.date_range(first, last, freq="h", inclusive="left")
        known = (times < today - 5 * DAY) | ("archive" not in host)
        replies = []
        for latitude in map(float, query["latitude"].split(",")):
            hourly, units = {"time": list(times.strftime("%Y-%m-%dT%H:%M"))}, {"time": "iso8601"}
            for number, member in enumerate(members):
                hourly[f"precipitation{member}"] = np.where(known, rain(times, latitude) + number / 100, None).tolist()
                hourly[f"temperature_2m{member}"] = np.where(known, temperature(times), None).tolist()
                units |= {f"precipitation{member}": "mm", f"temperature_2m{member}": "°C"}
            zone = {"utc_offset_seconds": 0, "timezone": query["timezone"]}
            replies.append({"latitude": latitude, **zone, "hourly_units": units, "hourly": hourly})
        return 200, replies if len(replies) > 1 else replies[0]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        services, url = self.server.services, urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        services.requests.append(Request(url.path, query, dict(self.headers)))
        fault = next(
            (waiting.pop(0) for part, waiting in services.faults.items() if waiting and part in url.path), None
        )
        if fault == "silent":
            self.rfile.read(1)  # until the client hangs up
            return
        status, body, *headers = fault if isinstance(fault, tuple) else services.answer(url.path, query)
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in [("Content-Length", len(content)), *headers]:
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    def log_message(self, *arguments):
        pass
