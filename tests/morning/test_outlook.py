import json
import re
from importlib.metadata import version
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, TorchHydroError

LINEAR = {"model.head": "linear", "data.target": "flow", "horizon": 2}


@pytest.fixture(scope="module")
def run(weather_model, tmp_path_factory):
    weather_model.save(folder := tmp_path_factory.mktemp("runs") / "run")
    return folder


@pytest.fixture(scope="module")
def rivers(basin):
    return {name: basin(600, seed)[["flow"]] for seed, name in enumerate(["aire", "brue", "cam"])}


@pytest.fixture(scope="module")
def pooled(rivers, tmp_path_factory):
    Forecaster(None, LINEAR).fit(rivers).save(folder := tmp_path_factory.mktemp("runs") / "pooled")
    return folder


def long_table(rivers):
    return pd.concat(rivers, names=["station"]).reset_index()


def dead_sensor(frame):
    return frame.assign(flow=frame["flow"].mask(frame.index == frame["flow"].last_valid_index(), 0))


@pytest.mark.parametrize(
    ("column", "spoil"),
    [
        ("temp", lambda frame: frame.assign(temp=1.8 * frame["temp"] + 32)),
        ("precip", lambda frame: frame.assign(precip=frame["precip"] / 25.4)),
        ("flow", lambda frame: frame.assign(flow=frame["flow"] / 35.315)),
        ("flow", dead_sensor),
    ],
)
def test_a_bad_morning_warns_and_fails_only_when_strict(run, morning, cli, column, spoil):
    spoil(morning).to_csv("bad.csv")
    plain, strict = cli("predict", run, "--data", "bad.csv"), cli("predict", run, "--data", "bad.csv", "--strict")
    assert (plain.code, strict.code) == (0, 3)
    assert strict.out == plain.out
    assert len(plain.out.splitlines()) == 5
    assert plain.err.startswith(f"warning: '{column}'")


def test_a_good_morning_is_silent_and_its_json_is_the_table(run, weather_model, morning, cli):
    morning.to_csv("good.csv")
    outcome = cli("predict", run, "--data", "good.csv", "--strict", "--json", "--above", "90")
    assert (outcome.code, outcome.err) == (0, "")
    found, table = json.loads(outcome.out), weather_model.predict(morning, above=90)
    assert (found["origin"], found["warnings"], found["model"]["name"]) == ("2006-01-04", [], "modwt + linear")
    assert list(found["forecasts"][0]) == list(table)
    assert [row["p_above_90"] for row in found["forecasts"]] == pytest.approx(list(table["p_above_90"]))


def test_the_checks_see_nothing_after_the_origin(weather_model, morning):
    assert weather_model.outlook(dead_sensor(morning), origin="2005-12-20").warnings == []


def test_weather_past_the_horizon_is_noted_and_is_no_fault(run, morning, cli):
    morning.iloc[-5, 0] = np.nan
    morning.to_csv("long.csv")
    outcome = cli("predict", run, "--data", "long.csv", "--strict")
    assert outcome.code == 0
    assert "2006-01-03. 5 rows follow it" in outcome.err


def test_the_clock_tells_a_long_weather_forecast_from_a_late_gauge(weather_model, basin):
    def kinds(days_late):
        record = basin().iloc[:, :3].copy()
        record.iloc[-10:, 0] = np.nan
        end = pd.Timestamp.now().normalize() + pd.Timedelta(days=9 - days_late)
        record.index = pd.date_range(end=end, periods=len(record))
        return [each.kind for each in weather_model.outlook(record, max_age="5D").warnings if each.column == "flow"]

    assert (kinds(0), kinds(2)) == ([], ["origin_moved"])


def test_old_data_are_refused_only_when_asked(run, morning, cli):
    morning.to_csv("old.csv")
    outcome = cli("predict", run, "--data", "old.csv", "--max-age", "2D")
    assert (outcome.code, outcome.out) == (1, "")
    assert "2006-01-04" in outcome.err
    for age in ("2", "1M", "0D", "soon"):
        assert "not a length of time" in cli("predict", run, "--data", "old.csv", "--max-age", age).err


def test_age_and_json_follow_the_records_own_clock(basin):
    end = pd.Timestamp.now("Etc/GMT-10").floor("h") - pd.Timedelta(hours=3)
    record = basin(600)[["flow"]].set_axis(pd.date_range(end=end, periods=600, freq="h"))
    forecaster = Forecaster(None, LINEAR).fit(record)
    found = json.loads(forecaster.outlook(record, max_age="5h").to_json())
    assert (found["time_zone"], pd.Timestamp(found["origin"])) == ("UTC+10:00", end)
    with pytest.raises(TorchHydroError, match="greatest age"):
        forecaster.predict(record, max_age="2h")


def test_weather_for_the_first_leads_gives_those_leads(weather_model, morning, caplog):
    short = weather_model.predict(morning.iloc[:-2], strict=True)
    pd.testing.assert_frame_equal(short, weather_model.predict(morning).head(2), rtol=1e-6)
    assert "stops at lead 2 of 4" in caplog.text


def test_five_days_of_weather_give_five_of_seven_leads_and_later_rain_moves_none(basin):
    settings = {"data.inputs": ["precip"], "data.known_ahead": True, "horizon": 7}
    record = basin(600)[["flow", "precip"]]
    forecaster = Forecaster(None, LINEAR | settings).fit(record)
    record.iloc[-7:, 0] = np.nan
    five = forecaster.predict(record.iloc[:-2], strict=True)
    whole = forecaster.predict(record)
    record.iloc[-2, 1] += 60
    wetter = forecaster.predict(record)
    for table in (whole, wetter):
        pd.testing.assert_frame_equal(five, table.head(5), rtol=1e-6)
    assert wetter["predicted"].iloc[-1] > whole["predicted"].iloc[-1] + 30


def test_a_unit_in_a_columns_name_is_converted(basin):
    record = basin(600)[["flow"]]
    forecaster = Forecaster(None, {"model.head": "linear"}).fit(record.set_axis(["Q (m3/s)"], axis=1))
    in_litres = forecaster.predict(1000 * record.set_axis(["Q (l/s)"], axis=1), strict=True)
    pd.testing.assert_frame_equal(in_litres, forecaster.predict(record.set_axis(["Q (m3/s)"], axis=1)), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "kind", "forecast"),
    [
        (lambda frame: frame.iloc[:-1], "stops_early", 3),
        (lambda frame: frame.tail(2), "left_out", 2),
        (lambda frame: frame.iloc[:0], "left_out", 2),
    ],
)
def test_one_river_in_trouble_spares_the_others(pooled, rivers, cli, change, kind, forecast):
    long_table(rivers | {"brue": change(rivers["brue"])}).to_csv("all.csv", index=False)
    outcome = cli("predict", pooled, "--data", "all.csv", "--strict", "--json")
    found = json.loads(outcome.out)
    assert outcome.code == 3
    assert [(each["series"], each["kind"]) for each in found["warnings"]] == [("brue", kind)]
    assert len({row["series"] for row in found["forecasts"]}) == forecast


@pytest.mark.parametrize("given", [["latest"], ["latest/aire.csv", "latest/brue.csv", "latest/cam.csv"]])
def test_a_failed_download_spares_the_other_rivers(pooled, rivers, cli, tmp_path, given):
    (tmp_path / "latest").mkdir()
    for name, frame in rivers.items():
        frame.to_csv(f"latest/{name}.csv")
    (tmp_path / "latest/aire.csv").write_text("503 Service Unavailable")
    outcome = cli("predict", pooled, "--data", *given, "--strict")
    assert (outcome.code, len(outcome.out.splitlines())) == (3, 5)
    assert outcome.err.startswith("warning: aire: No forecast: latest/aire.csv")


def test_a_river_asked_for_alone_leaves_none_out(pooled, rivers, cli):
    rivers["cam"].to_csv("cam.csv")
    assert cli("predict", pooled, "--data", "cam.csv", "--strict").code == 0


def test_each_river_has_its_own_levels(pooled, rivers, cli):
    long_table(rivers).to_csv("all.csv", index=False)
    outcome = cli("predict", pooled, "--data", "all.csv", "--json", "--above", "70", "cam=80", "data.target=flow")
    rows = pd.DataFrame(json.loads(outcome.out)["forecasts"])
    assert rows["p_above_70"].notna().all()
    everywhere = Forecaster.load(pooled).predict(rivers, above=80)
    np.testing.assert_allclose(rows["p_above_80"], everywhere["p_above_80"].where(everywhere["series"] == "cam"))
    assert "Did you mean 'cam'" in cli("predict", pooled, "--data", "all.csv", "--above", "camm=80").err


def test_a_hindcast_has_the_chances_and_quantiles_of_the_forecast(pooled, rivers):
    forecaster, asked = Forecaster.load(pooled), {"above": {"aire": 60, "cam": [70, 80]}, "quantiles": [0.1, 0.5]}
    issued = forecaster.predict(rivers, origin="2001-08-01", **asked)
    past = forecaster.hindcast(rivers, **asked)
    past = past[past["origin"] == "2001-08-01"].reset_index(drop=True)
    pd.testing.assert_frame_equal(past[list(issued)], issued, rtol=1e-5)


def test_the_picture_puts_the_most_threatened_first(pooled, rivers, tmp_path):
    outlook = Forecaster.load(pooled).outlook(
        rivers | {"aire": dead_sensor(rivers["aire"])}, above={"aire": 5000, "brue": 5000, "cam": 30}
    )
    for name in ("a.html", "a.svg", "a.png"):
        outlook.save_plot(tmp_path / name)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert re.findall(r"<figure.*?<h3>(.*?)</h3>", page) == ["cam", "brue", "aire (warning)"]
    drawing = ElementTree.parse(tmp_path / "a.svg").getroot()
    assert {"viewBox", "width"} & set(drawing.attrib) == {"viewBox"}
    words = " ".join(drawing.itertext())
    assert re.search(r"\d\d Jul .* \d\d Aug", " ".join(words.split()))
    assert all(part in words for part in ("1. cam", "above 30: already", "Warning: aire: 'flow' falls"))
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_ranking_names_a_river_without_a_forecast(pooled, rivers, tmp_path):
    Forecaster.load(pooled).outlook(rivers | {"brue": rivers["brue"].tail(2)}).save_plot(tmp_path / "a.html")
    assert "brue (no forecast)" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_drizzle_is_not_drawn_as_a_storm(weather_model, morning):
    morning.iloc[-40:, 1] /= 50
    assert weather_model.outlook(morning).plot().axes[0].get_ylim()[0] > 20


def test_rain_hangs_from_the_top(weather_model, morning):
    rain, flow = weather_model.outlook(morning).plot().axes
    assert (rain.get_ylabel(), rain.get_ylim()[1], rain.yaxis_inverted()) == ("Rain", 0, True)
    assert flow.get_ylabel() == "Flow"


def test_a_picture_that_cannot_be_written_is_one_message_and_the_forecast_is_given(run, morning, cli):
    morning.to_csv("good.csv")
    outcome = cli("predict", run, "--data", "good.csv", "--plot", "nowhere/a.html")
    assert outcome.out == cli("predict", run, "--data", "good.csv").out
    assert (outcome.code, outcome.err.count("\n")) == (1, 1)


def test_version(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("--version")
    assert capsys.readouterr().out == f"torchhydro {version('torchhydro-forecast')}\n"


def test_labelled_weather_is_converted_though_the_training_file_gave_no_units(weather_model, morning):
    labelled = {
        "flow": morning["flow"],
        "precip (in)": morning["precip"] / 25.4,
        "temp (F)": morning["temp"] * 1.8 + 32,
    }
    outlook = weather_model.outlook(pd.DataFrame(labelled))
    assert not outlook.warnings
    np.testing.assert_allclose(outlook.table["predicted"], weather_model.predict(morning)["predicted"], rtol=1e-5)


def test_flood_levels_in_a_config_find_a_gauge_whose_leading_zero_yaml_dropped(basin):
    rivers = {"0343": basin(300)[["flow"]]}
    forecaster = Forecaster(None, {"model.head": "persistence", "flood_levels": {343: 50, 999: 70}}).fit(rivers)
    assert list(forecaster.predict(rivers).filter(like="p_above")) == ["p_above_50"]
