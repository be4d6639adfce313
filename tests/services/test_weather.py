import logging

import numpy as np
import pandas as pd
import pytest

import torchhydro as th
from tests.services.pretend import BASIN, DAY, HOUR, HUBEAU, USGS, flow, rain, temperature
from torchhydro.services.nldi import points_within
from torchhydro.services.weather import over_steps

GAUGE = f"usgs:{USGS}"


def daily(hourly, days, starts_at):
    """`(day, hour)`, for days that start at this hour of UTC."""
    return np.array([hourly(pd.date_range(day + (starts_at + 1) * HOUR, periods=24, freq="h")) for day in days])


@pytest.mark.parametrize(("source", "starts_at"), [(GAUGE, 5), ("ea:9900TH", 9), (f"hubeau:{HUBEAU}", 0)])
def test_weather_is_summed_over_the_gauges_own_day(source, starts_at, read, services):
    frame = read(source, takes_weather=True).frame
    assert list(frame) == ["flow", "precip", "temp"] and frame.index[-1] == pd.Timestamp("2024-06-03")
    np.testing.assert_allclose(frame["precip"], daily(rain, frame.index, starts_at).sum(1), atol=1e-3)
    np.testing.assert_allclose(frame["temp"], daily(temperature, frame.index, starts_at).mean(1), atol=1e-3)
    asked = services.asked("open-meteo")
    assert [one.path.split("/")[1] for one in asked] == ["archive-api.open-meteo.com", "api.open-meteo.com"]
    assert all(one.query["timezone"] == "GMT" and "daily" not in one.query for one in asked)
    assert len(asked[0].query["latitude"].split(",")) == (4 if source == GAUGE else 1)


def test_short_steps_get_the_rain_that_fell_up_to_their_stamps(read):
    hours = read(GAUGE, takes_weather=True, step="h", since="2024-05-15").frame["precip"]
    np.testing.assert_allclose(hours, rain(hours.index + 5 * HOUR), atol=1e-3)
    quarters = read(GAUGE, takes_weather=True, step="15min", since="2024-05-15").frame["precip"]
    np.testing.assert_allclose(quarters, rain(quarters.index.ceil("h") + 5 * HOUR) / 4, atol=1e-3)


def test_sums_agree_with_pandas_and_a_step_with_a_gap_is_missing():
    random = np.random.default_rng(0)
    hours = pd.DataFrame(random.random((2000, 2)), pd.date_range("2024-01-01 01:00", periods=2000, freq="h"))
    hours.iloc[random.integers(2000, size=5), 0] = np.nan
    expected = hours.resample("6h", closed="right", label="right").sum(min_count=6)
    edges = pd.date_range("2024-01-01", periods=len(expected) + 1, freq="6h")
    np.testing.assert_allclose(over_steps(hours, edges, True), expected)


def test_points_share_a_basin_evenly():
    def outline(kind, coordinates):
        return {"features": [{"geometry": {"type": kind, "coordinates": coordinates}}]}

    centres = [(38.125, -78.75), (38.125, -78.25), (38.375, -78.75), (38.375, -78.25)]
    np.testing.assert_allclose(sorted(points_within(outline("Polygon", [BASIN]))), sorted(centres), atol=0.003)
    triangle = [[10, 50], [10.09, 50], [10, 50.09], [10, 50]]
    np.testing.assert_allclose(points_within(outline("MultiPolygon", [[triangle]])), [(50.03, 10.03)], atol=0.002)
    assert points_within({"features": []}) == []


@pytest.mark.parametrize("reply", [(200, b""), (404, {}), (200, {"features": []}), (500, {})])
def test_without_an_outline_the_weather_is_the_gauges(reply, read, services):
    services.faults["nldi"] = [reply] * 4
    reading = read(GAUGE, takes_weather=True, since="2024-05-01")
    assert reading.station.fetched.weather_points == ((38.4, -78.0),) and "that at the gauge" in reading.notes[-1]


def test_an_ensemble_shares_the_past_and_parts_from_now(read):
    reading = read(GAUGE, takes_weather=True, is_next=True, weather="ensemble", location=[50, 8], since="2024-05-01")
    members = reading.ensemble.columns["precip"]
    assert reading.ensemble.size == 51 and members.index.equals(reading.frame.index) and members.notna().all().all()
    spread = members[50] - members[0]
    # Member 50 has 0.5 mm more each hour. Today ends at 05:00 UTC tomorrow, and 16 of its hours are still to come.
    np.testing.assert_allclose(spread["2024-05-18":"2024-05-22"], [0, 0, 8, 12, 12], atol=1e-6)
    np.testing.assert_allclose(reading.frame["precip"], members.mean(axis=1))


def test_a_location_gives_a_file_its_weather_and_carries_its_own_rain_on(read, services, tmp_path):
    days = pd.date_range("2024-04-01", "2024-05-19", name="date")
    pd.DataFrame({"flow": flow(days), "rain (in)": 0.25}, days).to_csv(path := tmp_path / "own.csv")
    read(path, takes_weather=True)
    assert services.requests == []
    reading = read(path, takes_weather=True, location="50,30")
    own, ahead = reading.frame["rain (in)"][:"2024-05-19"], reading.frame["rain (in)"]["2024-05-20":]
    assert (own == 0.25).all() and reading.frame["temp"].notna().all() and "UTC+02:00" in " ".join(reading.notes)
    np.testing.assert_allclose(ahead * 25.4, daily(rain, ahead.index, -2).sum(1), atol=1e-3)
    zoned = read(path, takes_weather=True, location=[50, 30], timezone="America/New_York").frame["rain (in)"]
    np.testing.assert_allclose(zoned[ahead.index[:-1]] * 25.4, daily(rain, ahead.index[:-1], 5).sum(1), atol=1e-3)


def test_weather_is_fetched_only_where_it_will_be_used(read, services, tmp_path):
    pd.DataFrame({"rain": 1.5}, pd.date_range("2024-01-01", "2024-05-25", name="date")).to_csv(tmp_path / "rain.csv")
    assert list(read([tmp_path / "rain.csv", GAUGE], takes_weather=True).frame) == ["flow", "rain"]
    for keys in ({"inputs": []}, {"weather": "none"}):
        assert list(read(GAUGE, takes_weather=True, **keys).frame) == ["flow"]
    assert not services.asked("open-meteo")
    assert list(read(GAUGE, inputs=["rain", "usgs:07654321"]).frame) == ["flow", "usgs:07654321", "rain"]


@pytest.mark.parametrize(
    ("source", "lag"),
    [(GAUGE, 0), *(pytest.param(one, 2, marks=pytest.mark.slow) for one in (GAUGE, "ea:9900TH", f"hubeau:{HUBEAU}"))],
)
def test_a_warm_morning_makes_five_requests_at_most(source, lag, read, services):
    services.lag, services.opened, services.page_size = lag, pd.Timestamp("2024-05-01"), 1000
    keys = {"takes_weather": True, "is_next": True, "since": "2024-05-01"}
    read(source, **keys)
    # From the 31st day on, the station, its flood levels and the weather's archive are renewed, one each morning.
    for days in (1, 31, 1, 1):
        services.now += days * DAY
        services.requests.clear()
        frame = read(source, **keys).frame
        assert len(services.requests) <= 5 and frame["precip"].notna().all()
    services.requests.clear()
    services.now += DAY
    read(source, **keys)
    assert not services.asked("archive-api")


def test_a_quota_keeps_what_was_fetched_and_long_requests_are_paced(read, services, tmp_path, monkeypatch):
    monkeypatch.setattr("torchhydro.services.open_meteo._DAYS_A_REQUEST", 50)
    monkeypatch.setattr("torchhydro.services.open_meteo._CALLS_A_MINUTE", 9)
    services.faults["archive-api"] = [None, None, (429, {"error": True, "reason": "Daily API request limit exceeded."})]
    with pytest.raises(th.TorchHydroError, match=r"weather could not be fetched.*too many requests.*Daily API"):
        read(GAUGE, inputs=["precip"])
    assert len(services.waits) == 1 and 50 < services.waits[0] <= 60
    services.requests.clear()
    assert read(GAUGE, inputs=["precip"]).frame["precip"].notna().all() and len(services.asked("archive-api")) == 1


def test_a_key_is_sent_and_never_shown_or_saved(cli, services, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("OPEN_METEO_API_KEY", "s3cret")
    services.faults["customer-api"] = [(400, {"error": True, "reason": "The key s3cret is invalid"})]
    outcomes = [cli("fetch", GAUGE, "data.since=2024-05-01") for _ in range(2)]
    assert "The key *** is invalid" in outcomes[0].err and "non-commercial" not in caplog.text
    assert all("/customer-" in one.path and one.query["apikey"] == "s3cret" for one in services.asked("open-meteo"))
    files = b"".join(path.read_bytes() + bytes(path) for path in tmp_path.rglob("*.*"))
    assert "s3cret" not in f"{outcomes}{caplog.text}{files!r}" and "apikey=***" in caplog.text


def test_the_terms_are_said_once(cli, services):
    first = cli("fetch", "ea:9900TH", "data.since=2024-05-01")
    services.now += 40 * DAY
    assert first.err.count("non-commercial") == 1
    assert "non-commercial" not in cli("fetch", "ea:9900TH", "data.since=2024-05-01").err


def test_past_forecasts_are_single_runs_dated_by_when_they_appeared(cli, services, tmp_path):
    services.iced = ["2024-05-16"]
    services.faults["single-runs"] = [None, (200, b"Unexpected error while streaming data: modelRunUnavailable(run)")]
    for _ in range(2):
        assert cli("fetch", "ea:9900TH", "data.since=2024-05-14", "--forecasts", "runs.csv").code == 0
    assert [one.query["run"] for one in services.asked("single-runs")] == [f"2024-05-{d}T12:00" for d in range(14, 20)]
    runs = pd.read_csv(tmp_path / "runs.csv", parse_dates=["issued", "time"])
    # 19:00 UTC is ten hours into the gauge's day, and the run has the nine whole days after it.
    assert list(runs["issued"].unique()) == [pd.Timestamp(f"2024-05-{day} 10:00") for day in (14, 17, 18, 19)]
    assert set((runs["time"] - runs["issued"].dt.normalize()).dt.days) == set(range(1, 10))
    np.testing.assert_allclose(runs["precip (mm)"], daily(rain, runs["time"], 9).sum(1), atol=1e-3)
