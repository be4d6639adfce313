import os
import socket
import subprocess
import sys
from importlib.metadata import EntryPoint

import numpy as np
import pandas as pd
import pytest

import torchhydro as th
from tests.services.pretend import DAY, GUID, HOUR, HUBEAU, USGS, flow
from torchhydro.services import names_gauge, schemes
from torchhydro.services.base import Gauge, GaugeService, Series

GAUGES = {f"usgs:{USGS}": (17, "ft3/s"), "ea:9900TH": (21, "m3/s"), f"hubeau:{HUBEAU}": (12, "m3/s")}
"""The hour of UTC in the middle of each one's day, and its unit."""
every_gauge = pytest.mark.parametrize("source", GAUGES)


@every_gauge
def test_daily_flow_comes_whole_in_order_and_in_its_unit(source, read, services):
    middle, unit = GAUGES[source]
    reading = read(source)
    days = pd.date_range("2024-01-01", "2024-05-19")
    assert reading.frame.index.equals(days) and reading.units == {"flow": unit}
    np.testing.assert_allclose(reading.frame["flow"], flow(days + middle * HOUR))
    assert reading.station.title and reading.station.latitude > 38 and reading.station.fetched.warnings == ()
    assert list(reading.station.fetched.flags[["2024-04-30", "2024-05-01"]]) == ["", "provisional"]
    assert not services.asked("open-meteo") and not services.asked("noaa")


@every_gauge
def test_a_lagging_archive_is_carried_on_over_the_gauges_own_days(source, read, services):
    services.lag = 9
    reading = read(source)
    days = pd.date_range("2024-05-01", "2024-05-19")
    # The flow moves by up to 0.17 in an hour, so a day that began an hour out would show.
    np.testing.assert_allclose(reading.frame["flow"]["2024-05":], flow(days + GAUGES[source][0] * HOUR), atol=0.06)
    assert "from 2024-05-11 on were worked out" in " ".join(reading.notes)


@pytest.mark.parametrize(
    ("source", "hours_ahead", "scale", "datum"),
    [(f"usgs:{USGS}", -5, 0.1, 0), ("ea:9900TH", 0, 0.01, 0), (f"hubeau:{HUBEAU}", 0, 0.01, -0.6)],
)
def test_hourly_stage_is_dated_by_the_end_of_each_finished_hour(source, hours_ahead, scale, datum, read):
    reading = read(source, target="stage", step="h", since="2024-05-10")
    stage = reading.frame["stage"].iloc[1:]
    assert reading.utc_offset == hours_ahead * HOUR and stage.index[-1] - reading.utc_offset == pd.Timestamp(
        "2024-05-20 13:00"
    )
    middles = stage.index - reading.utc_offset - 0.375 * HOUR
    np.testing.assert_allclose(stage, flow(middles) * scale + datum, atol=0.03 * scale)


@every_gauge
def test_the_next_day_asks_only_for_what_is_new_or_provisional(source, read, services):
    read(source)
    services.requests.clear()
    read(source)
    assert services.requests == []
    services.now += DAY
    services.revision = 1.0
    latest = read(source).frame["flow"]
    [request] = services.requests
    assert any(value.startswith("2024-04-30") for value in request.query.values())
    revised = (latest.index >= "2024-05-01") * source.startswith("usgs")
    np.testing.assert_allclose(latest, flow(latest.index + GAUGES[source][0] * HOUR) + revised)
    assert latest.index[-1] == pd.Timestamp("2024-05-20")


def test_an_earlier_start_fetches_only_the_part_that_is_lacking(read, services):
    read(f"usgs:{USGS}", since="2024-04-01")
    assert len(read(f"usgs:{USGS}", since="2024-03-01").frame) == 80
    assert services.requests[-1].query["time"] == "2024-03-01/2024-04-01"


def test_years_of_readings_are_asked_for_in_pieces_and_a_month_at_most_in_france(read, services):
    services.opened = pd.Timestamp("2024-05-18")
    assert len(read(f"usgs:{USGS}", step="15min", since=2019).frame) == 2 * 96 + 13 * 4 + 2
    services.opened = pd.Timestamp("2024-04-01")
    assert len(read(f"hubeau:{HUBEAU}", target="stage").frame) == 26


def test_a_damaged_or_unwritable_cache_costs_nothing(read, services, tmp_path, monkeypatch):
    first = read("ea:9900TH")
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(path.read_bytes()[:40])
    pd.testing.assert_frame_equal(read("ea:9900TH").frame, first.frame)
    monkeypatch.setenv("TORCHHYDRO_CACHE", str(path / "under a file"))
    second = read("ea:9900TH")
    pd.testing.assert_frame_equal(second.frame, first.frame)
    assert "cannot be written" in second.notes[-1]


@pytest.mark.parametrize("source", [f"usgs:USGS-{USGS}", "EA:SU99", f"ea:{GUID}", f"hubeau:{HUBEAU[:8].lower()}"])
def test_other_names_of_the_same_gauges(source):
    assert th.read_record(source, weather="none", since="2024-05-01").attrs["units"].keys() == {"flow"}


def test_flags_gaps_and_a_silent_gauge(read, services):
    services.iced = ["2024-02-03", "2024-05-19"]
    usgs = read(f"usgs:{USGS}")
    assert list(usgs.frame.index[usgs.frame["flow"].isna()]) == [pd.Timestamp("2024-02-03")]
    assert usgs.station.fetched.warnings == (("flagged", "USGS marks the latest value as affected by ice."),)
    assert np.isnan(read("ea:9900TH").frame["flow"]["2024-02-03"])
    services.lag = 17
    services.faults["observations_tr"] = [(200, {"count": 0, "next": None, "data": []})]
    [(kind, message)] = read(f"hubeau:{HUBEAU}").station.fetched.warnings
    assert kind == "stale" and "after 2024-05-02, 17 days ago" in message


@pytest.mark.parametrize("trouble", ["datum", "failure"])
def test_english_live_readings_are_left_out_with_a_warning(trouble, read, services):
    services.live_datum = 3.2 * (trouble == "datum")
    services.faults["mASD/readings"] = [(503, {})] * 4 * (trouble == "failure")
    reading = read("ea:9900TH", target="stage", step="h", since="2024-05-15")
    assert reading.frame.index[-1] == pd.Timestamp("2024-05-20 07:00") and reading.frame["stage"].max() < 1
    assert reading.station.fetched.warnings[0][1].startswith("The latest readings")


def test_the_daily_means_serve_if_the_latest_readings_fail(read, services):
    services.lag, services.faults["continuous"] = 1, [(400, {})]
    [(kind, message)] = read(f"usgs:{USGS}", since="2024-05-01").station.fetched.warnings
    assert kind == "service" and "days after 2024-05-18 are missing" in message


def test_hubeau_rows_of_another_quantity_are_dropped(read, services):
    _, page = services.hubeau(
        "obs_elab",
        {"date_debut_obs_elab": "2024-05-15", "date_fin_obs_elab": "2024-06-01", "grandeur_hydro_elab": "QmnJ"},
    )
    page["data"] += [row | {"grandeur_hydro_elab": "HIXnJ", "resultat_obs_elab": 1} for row in page["data"]]
    services.faults["obs_elab"] = [(200, page)]
    assert read(f"hubeau:{HUBEAU}").frame["flow"].min() > 29


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["usgs:09999999"], "USGS has no gauge 09999999"),
        (["usgs:1234567"], "Keep the zeros in front"),
        (["usgs:"], "needs a gauge's code"),
        (["ea:nowhere"], "has no station 'nowhere'"),
        (["hubeau:Z999999999"], "has no station Z999999999"),
        ([f"usgs:{USGS}", "data.step=MS"], "data.resample=monthly"),
        ([f"usgs:{USGS}", "data.since=2030"], "Give an earlier date"),
        ([f"usgs:{USGS}", "data.since=soon"], "data.since"),
        (["usgz:01234567", "data.location=[50,8]"], "For a gauge, write usgs:"),
        (["river.csv"], "Name a gauge"),
        (["ea:9900TH", "--out", "river.xlsx"], "must end in .csv"),
    ],
)
def test_bad_requests_get_one_message(words, message, cli):
    outcome = cli("fetch", *words)
    assert outcome.code == 1 and message in outcome.err and outcome.err.count("\n") == 1


VALUES = {f"usgs:{USGS}": "daily/items", "ea:9900TH": "/readings", f"hubeau:{HUBEAU}": "obs_elab"}
FAULTS = [
    ((429, {}, ("Retry-After", 0)), "too many requests"),
    ((503, b"<html>Down</html>"), "out of order, with status 503"),
    ("cut", "cut short"),
    ("silent", "did not answer in time"),
]


@every_gauge
@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_a_passing_fault_is_tried_again_and_a_lasting_one_is_explained(source, fault, message, read, services):
    read(source, since="2024-05-15")
    services.now += DAY
    services.faults[VALUES[source]] = [fault] * 5
    with pytest.MonkeyPatch.context() as patch:
        if fault == "silent":
            shorten_timeouts(patch)
        with pytest.raises(th.TorchHydroError, match=message):
            read(source, since="2024-05-15")
    if fault == "silent":
        services.faults.clear()
    assert read(source, since="2024-05-15").frame.index[-1] == pd.Timestamp("2024-05-20")


def shorten_timeouts(patch):
    import httpx
    from dataretrieval.transport.http import HTTPX_ASYNC_DEFAULTS

    patch.setattr("torchhydro.services.session.TIMEOUT", httpx.Timeout(5, read=0.02))
    patch.setitem(HTTPX_ASYNC_DEFAULTS, "timeout", httpx.Timeout(5, read=0.02))


@every_gauge
@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((200, b""), "cut short or garbled"),
        ((200, {"features": [], "items": [], "data": []}), "has no flow at"),
        ((200, {"features": [{"properties": {"a": 1}}], "items": [{}], "data": [{}]}), "not laid out as expected"),
        ((403, {"code": "Forbidden", "description": "Bad key"}), r"status 403 \(.*Bad key"),
    ],
)
def test_useless_replies(source, reply, message, read, services):
    services.faults = {part: [reply] * 9 for part in [*VALUES.values(), "continuous/items", "observations_tr"]}
    with pytest.raises(th.TorchHydroError, match=message):
        read(source)


def test_waits_grow_and_a_long_one_is_not_sat_out(read, services):
    services.faults["/readings"] = [
        (500, {}),
        (502, {}),
        (429, {}, ("Retry-After", 30)),
        (429, {}, ("Retry-After", 900)),
    ]
    with pytest.raises(th.TorchHydroError, match="Try again in an hour"):
        read("ea:9900TH")
    assert services.waits == [1, 2, 30]


@every_gauge
def test_no_network(source, cli, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("TORCHHYDRO_SERVICES_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
    outcome = cli("fetch", source)
    assert outcome.code == 1 and "could not be reached" in outcome.err and outcome.err.count("\n") == 1


class Canal(GaugeService):
    name, credit = "The canal board", "River data: the canal board"

    def describe(self, code):
        return Gauge(code=code, name="Top lock", series=[Series(quantity="stage", is_daily=True, unit="m", id="a")])

    def rows(self, gauge, series, start, end):
        return pd.DataFrame({"time": ["2024-05-19", "2024-05-17", "2024-05-18"], "value": [3, 1, 2]})


def test_another_package_can_add_a_service(monkeypatch, read):
    assert not names_gauge("canal:top")
    point = EntryPoint("canal", f"{__name__}:Canal", schemes.GROUP)
    monkeypatch.setattr(schemes, "_installed", lambda: {"canal": point})
    assert list(read("canal:top").frame["stage"]) == [1, 2, 3]


def test_paths_are_not_gauges(tmp_path, monkeypatch):
    assert not any(map(names_gauge, ["C:river.csv", "C:\\river.csv", "usgs://x", "river.csv", tmp_path]))
    if os.name != "nt":
        monkeypatch.chdir(tmp_path)
        (tmp_path / "usgs:1").touch()
        assert not names_gauge("usgs:1") and names_gauge("usgs:2")


@pytest.mark.slow
def test_a_file_imports_no_client(river, tmp_path):
    river().to_csv(tmp_path / "river.csv")
    code = (
        "import sys, torchhydro as th; th.read_record(sys.argv[1]); print({'httpx', 'dataretrieval'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "river.csv"], text=True) == "set()\n"


@pytest.mark.parametrize("place", [(47.5, 1.3), (16.2, -61.7), (4.9, -52.3), (-21.1, 55.5), (-12.8, 45.1)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_french_station_is_in_france_even_if_listed_with_its_position_swapped(place, order, read, services):
    _, page = services.hubeau("referentiel/stations", {"code_station": HUBEAU})
    page["data"][0] |= dict(zip(["latitude_station", "longitude_station"], place[::order], strict=True))
    services.faults["referentiel"] = [(200, page)]
    station = read(f"hubeau:{HUBEAU}", since="2024-05-15").station
    assert (station.latitude, station.longitude) == place


def test_an_unchecked_english_mean_of_part_of_a_day_gives_way_to_the_readings(read, services):
    path = f"hydrology/id/measures/{GUID}-flow-m-86400-m3s-qualified/readings"
    _, reply = services.environment_agency(path, {"mineq-date": "2024-04-25", "maxeq-date": "2024-05-19"})
    for checked_or_not in (reply["items"][1], reply["items"][-1]):
        checked_or_not |= {"value": 1.0, "completeness": "Incomplete"}
    services.faults["-m-86400"] = [(200, reply)]
    days = read("ea:9900TH", since="2024-04-25").frame["flow"]
    assert days["2024-04-26"] == 1
    assert days["2024-05-19"] == pytest.approx(flow(["2024-05-19 21:00"])[0], abs=0.06)


def test_an_official_forecast_that_lists_river_discharge_first(read, services):
    _, reply = services.nwps("nwps/v1/gauges/MADV2/stageflow/forecast", {})
    reply |= {"primaryName": "River Discharge", "primaryUnits": "kcfs"}
    reply |= {"secondaryName": "Stage", "secondaryUnits": "ft"}
    for point in reply["data"]:
        point["primary"], point["secondary"] = point["secondary"], point["primary"]
    services.faults["stageflow"] = [(200, reply)]
    official = read(f"usgs:{USGS}", is_next=True, since="2024-05-15").station.fetched.official.values
    assert len(official) == 11
    np.testing.assert_allclose(official, flow(official.index))


def test_the_weather_service_is_not_asked_again_at_once(read, services):
    services.faults["noaa"] = [(503, {})]
    reading = read(f"usgs:{USGS}", is_next=True, since="2024-05-15")
    assert len(services.asked("noaa")) == 1 and "flood levels or forecast may be missing" in " ".join(reading.notes)
