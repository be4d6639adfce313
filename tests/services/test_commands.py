import io
import json

import fewsxml
import numpy as np
import pandas as pd
import pytest
import xarray

import torchhydro as th
from tests.services.pretend import DAY, HOUR, USGS
from torchhydro.config.data import DataConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.data.loading import load_rivers
from torchhydro.data.units import same_unit
from torchhydro.export.forecasts import ExportedForecast
from torchhydro.export.netcdf import write_netcdf
from torchhydro.export.pi_xml import write_pi_xml
from torchhydro.reading import Station
from torchhydro.reading.forecasts.files import read_forecasts

GAUGE, SINCE = f"usgs:{USGS}", "data.since=2024"
NULLS = {
    "hourly_units": {},
    "hourly": {"time": ["2024-05-20T00:00"], "precipitation": [None], "temperature_2m": [None]},
}


@pytest.mark.parametrize("weather", ["single", pytest.param("ensemble", marks=pytest.mark.slow)])
def test_a_fetched_file_gives_the_same_forecast_offline(weather, cli, services):
    services.flood_flow = 70
    settings = [SINCE, f"data.weather={weather}", "data.location=[50,8]"]
    live = cli("forecast", GAUGE, *settings)
    assert live.code == 0 and "warning" not in live.err and "p_above_70" in live.out
    assert cli("fetch", GAUGE, *settings).out.startswith(f"Saved usgs-{USGS}.csv: flow, precip, temp")
    services.requests.clear()
    offline = cli("forecast", f"usgs-{USGS}.csv")
    assert services.requests == [] and "warning" not in offline.err
    assert offline.out == live.out


def test_a_fetched_file_of_hours_keeps_its_clock(cli, tmp_path):
    keys = {"target": "stage", "step": "h", "since": "2024-05-15"}
    cli("fetch", GAUGE, *(f"data.{key}={value}" for key, value in keys.items()), "--out", "hours.csv")
    saved, live = th.read_record(tmp_path / "hours.csv"), th.read_record(GAUGE, **keys)
    assert saved.attrs["time_zone"] == "UTC-05:00" and saved.index.equals(live.index)
    np.testing.assert_array_equal(saved, live)


def test_a_fetched_upstream_gauge_is_not_fetched_again(cli, read, services, tmp_path):
    cli("fetch", GAUGE, "data.since=2024-05-01", "data.inputs=[usgs:07654321]", "--out", "both.csv")
    services.now += DAY
    services.requests.clear()
    assert read(tmp_path / "both.csv", inputs=["usgs:07654321"]).frame.shape == (19, 2) and services.requests == []


def test_the_picture_has_the_name_the_levels_the_official_forecast_and_the_credits(services):
    services.flood_flow = 70
    outlook = th.Forecaster.pretrained(overrides=[SINCE]).outlook(GAUGE)
    figure = outlook.plot()
    words = " ".join(
        text.get_text()
        for text in figure.findobj(lambda artist: hasattr(artist, "get_fontsize") and hasattr(artist, "get_text"))
    )
    for part in ("MADE-UP RIVER", "minor flood", "official (20 May 13:00 UTC)", "U.S. Geological", "Open-Meteo.com"):
        assert part in words
    # It came in thousands of cubic feet, with a code for its last value.
    [official] = [line for axes in figure.axes for line in axes.lines if len(line.get_ydata()) == 11]
    assert 30 <= min(official.get_ydata()) <= max(official.get_ydata()) <= 70
    assert json.loads(outlook.to_json())["stations"][f"usgs-{USGS}"]["fetched"]["source"] == GAUGE


def test_flood_stages_that_are_not_set_or_not_served(read, services):
    assert read(GAUGE, is_next=True, target="stage", since="2024-05-15").station.levels == {
        "action": 6, "minor flood": 7.5, "major flood": 10,
    }  # fmt: skip
    flow = read(GAUGE, is_next=True)
    assert flow.station.levels == {} and "set data.target=stage" in flow.notes[-1]
    assert read("usgs:07654321", is_next=True).station.fetched.official is None
    services.now += DAY
    not_current = {"issuedTime": "0001-01-01T00:00:00Z", "primaryName": "", "secondaryName": "", "data": []}
    for reply in [(200, not_current), (503, {})]:
        services.now += DAY
        services.faults["stageflow"] = [reply] * 4
        fetched = read(GAUGE, is_next=True).station.fetched
        assert fetched.official is None and fetched.warnings == ()


@pytest.mark.parametrize("reply", [(503, {}), (200, NULLS), (200, {"error": True, "reason": "Hourly limit"})])
def test_if_only_the_weather_fails_the_forecast_goes_on(reply, cli, services):
    services.faults["/api.open-meteo"] = [reply] * 4
    outcome = cli("forecast", GAUGE, SINCE, "--strict")
    assert outcome.code == 3 and "warning: The weather could not be fetched" in outcome.err
    assert outcome.out == cli("forecast", GAUGE, SINCE, "data.weather=none").out


@pytest.mark.slow
def test_several_gauges_are_several_rivers_in_one_unit_in_netcdf(cli, tmp_path):
    words = ["forecast", GAUGE, "usgs:09999999", "ea:9900TH", SINCE, "data.weather=none"]
    outcome = cli(*words)
    assert "warning: usgs-09999999: No forecast. USGS has no gauge" in outcome.err
    table = pd.read_csv(io.StringIO(outcome.out)).set_index("series")["predicted"]
    assert cli(*words, "--out", "both.nc").out == ""
    with xarray.open_dataset(tmp_path / "both.nc") as file:
        assert list(file["station_id"].values) == [f"usgs-{USGS}", "ea-9900TH"] and list(file["lat"]) == [38.4, 51.5]
        np.testing.assert_allclose(file["flow"][1] * 0.3048**3, table["ea-9900TH"], rtol=1e-4)


def test_a_basin_file_names_gauges_and_locations(cli, services, river, tmp_path):
    river(140, start="2024-01-01")[["flow"]].to_csv(tmp_path / "brook.csv")
    gauges = "- {name: brook, source: brook.csv, location: [50, 8]}\n- {name: town, source: 'ea:9900TH'}\n"
    (tmp_path / "basin.yaml").write_text(f"gauges:\n{gauges}")
    stations = json.loads(cli("forecast", "basin.yaml", SINCE, "--json").out)["stations"]
    assert [one["fetched"]["weather_at"] for one in stations.values()] == [[[50, 8]], [[51.5, -1]]]


@pytest.mark.slow
def test_a_run_keeps_what_it_was_given_and_predicts_from_the_gauge(cli, services, tmp_path):
    keys = [f"data.path={GAUGE}", SINCE, "data.inputs=[precip]", "model.head=linear", "model.layers=[]", "data.lags=2"]
    assert cli("train", *keys, "pretrained=false", "out=run").code == 0
    kept = tmp_path / "run" / "fetched" / f"usgs-{USGS}.csv"
    assert cli("predict", "run", "--data", kept).out == cli("predict", "run").out != ""
    services.now += DAY
    assert ",2024-05-20,2024-05-21," in cli("predict", "run").out


@pytest.fixture
def outlook(river):
    record = river(200).rename(columns={"flow": "flow (cfs)"})
    return th.Forecaster.pretrained().outlook(record, above=[20.5], quantiles=[0.025, 0.9])


def test_netcdf_holds_the_table_and_the_traces(outlook, tmp_path):
    outlook.save(tmp_path / "next.nc", traces=5)
    table, traces = outlook.table, outlook.traces(5)["value"]
    with xarray.open_dataset(tmp_path / "next.nc") as whole:
        file = whole.isel(station=0)
        assert file["flow"].attrs["units"] == "ft3 s-1" and list(file["quantile"]) == [0.025, 0.9]
        np.testing.assert_array_equal(file["time_bnds"], np.stack([table["time"], table["time"] + DAY], 1))
        assert file["forecast_reference_time"] == table["origin"][0] + DAY
        np.testing.assert_array_equal(file["flow"], table["predicted"])
        np.testing.assert_array_equal(file["flow_quantile"].T, table[["q02.5", "q90"]])
        np.testing.assert_array_equal(file["p_above_20_5"], table["p_above_20.5"])
        np.testing.assert_array_equal(file["flow_trace"].values.ravel(), traces)
    np.testing.assert_array_equal(th.read_record(tmp_path / "next.nc")["flow"][table["time"]], table["predicted"])


def test_deltares_reads_our_pi_xml_and_so_do_we(outlook, tmp_path):
    outlook.save(tmp_path / "next.xml", traces=5)
    table, series = outlook.table, fewsxml.read(str(tmp_path / "next.xml")).series
    values = np.array([[event.value for event in one.event] for one in series], float)
    np.testing.assert_allclose(values[:4].T, table[["predicted", "q02.5", "q90", "p_above_20.5"]], rtol=1e-6)
    np.testing.assert_allclose(values[4:].ravel(), outlook.traces(5)["value"], rtol=1e-6)
    assert [one.header.ensembleMemberIndex for one in series[4:]] == [0, 1, 2, 3, 4]
    # A day's mean is stamped at its end.
    assert series[0].header.type == "mean" and series[0].event[0].date == f"{table['time'][0] + DAY:%Y-%m-%d}"
    np.testing.assert_allclose(th.read_record(tmp_path / "next.xml").loc[table["time"], "Q.forecast"], values[0])


@pytest.mark.parametrize("suffix", [".nc", ".xml"])
def test_both_formats_read_back_as_the_forecasts_that_the_csv_holds(suffix, outlook, tmp_path):
    outlook.save(tmp_path / f"next{suffix}", traces=2)
    read_back, table = read_forecasts(tmp_path, ReadOptions(), "D"), outlook.table
    assert read_back.variables == ["flow", "q02.5", "q90"] and same_unit(read_back.units["flow"], "cfs")
    np.testing.assert_array_equal(read_back.rows[["issued", "time"]], table[["origin", "time"]])
    np.testing.assert_allclose(read_back.rows[read_back.variables], table[["predicted", "q02.5", "q90"]], rtol=1e-6)


@pytest.mark.parametrize("write", [write_netcdf, write_pi_xml])
def test_hours_in_different_zones_are_written_in_utc(write, tmp_path):
    times = pd.date_range("2024-05-01 13:00", periods=2, freq="h")
    table, traces = pd.DataFrame({"predicted": [-0.5, 2]}, times), np.ones((2, 2))
    rivers = [
        ExportedForecast(name, Station(), "stage", "m", "h", times[0] - HOUR, hours * HOUR, table, {}, traces)
        for name, hours in (("Köln", 1), ("Reno", -8))
    ]
    write(tmp_path / "next", rivers, ["Add --origin"])
    read_back = read_forecasts(tmp_path / "next", ReadOptions(), "h")
    rows = read_back.rows.sort_values("time")
    assert read_back.utc_offset == 0 * HOUR and list(rows["station"]) == ["Köln"] * 2 + ["Reno"] * 2
    assert list(rows["time"].dt.hour) == [12, 13, 21, 22] and list(rows["issued"].dt.hour) == [11, 11, 20, 20]
    assert list(rows["stage"]) == [-0.5, 2] * 2


def test_a_saved_official_forecast_is_dated_by_its_issue(services, tmp_path):
    (tmp_path / "reply.json").write_text(json.dumps(services.nwps("nwps/v1/gauges/MADV2/stageflow/forecast", {})[1]))
    official = read_forecasts(tmp_path / "reply.json", ReadOptions(), "h")
    assert set(official.rows["issued"]) == {pd.Timestamp("2024-05-20 13:00")} and official.rows["flow"].count() == 11


@pytest.mark.slow
def test_past_forecasts_serve_as_data_forecasts(cli, services):
    cli("fetch", "ea:9900TH", SINCE, "--out", "river.csv", "--forecasts", "runs.csv")
    rivers = load_rivers(DataConfig(path="river.csv", inputs=["precip", "temp"], forecasts="runs.csv"))
    assert len(rivers.archives["river"].columns) == 2 and rivers.warnings == ()


def test_out_writes_what_would_be_printed_and_loses_nothing(cli, river, tmp_path):
    river(200).to_csv(tmp_path / "river.csv")
    printed = cli("forecast", "river.csv").out
    assert cli("forecast", "river.csv", "--out", "next.csv").out == ""
    assert (tmp_path / "next.csv").read_text() == printed
    cli("forecast", "river.csv", "--out", "next.json")
    assert len(json.loads((tmp_path / "next.json").read_text())["forecasts"]) == 7
    for name in ("nowhere/next.nc", "river.csv"):
        failed = cli("forecast", "river.csv", "--out", name)
        assert failed.code == 1 and failed.out in (printed, "") and failed.err.count("error:") == 1
    assert cli("forecast", "river.csv").out == printed
