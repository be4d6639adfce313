"""The shipped model on a river that it has never seen."""

import json
import shlex
from io import StringIO

import numpy as np
import pandas as pd
import pytest
import torch

from torchhydro import Forecaster, TorchHydroError
from torchhydro.data.bundled import BUNDLE
from torchhydro.pretrained.rivers1.network import compress, expand

FORECAST = ["predicted", "q05", "q95"]


def skill(table):
    errors = [((table[name] - table["observed"]) ** 2).sum() for name in ("predicted", "persistence")]
    return 1 - errors[0] / errors[1]


def test_each_kind_of_weather_adds_skill(record):
    kinds = [{"data.inputs": []}, {"data.inputs": ["precip"]}, {"data.known_ahead": True}]
    tables = [Forecaster.pretrained(overrides=kind).hindcast(record, start="2002-01-01") for kind in kinds]
    flow, rain, ahead = (skill(table[table["lead"] == 1]) for table in tables)
    assert 0 < flow < rain - 0.1 < ahead - 0.2


def test_it_beats_ar_on_a_real_river_and_its_interval_holds(shipped):
    table = shipped.hindcast(BUNDLE / "johns_creek.csv", start="2010-01-01")
    assert skill(table) > skill(table.assign(predicted=table["ar"])) > 0
    assert 0.87 < table["observed"].between(table["q05"], table["q95"]).mean() < 0.93


@pytest.mark.parametrize("factor", [1e-4, 35.3, 1e5])
def test_it_is_free_of_the_flows_unit(shipped, morning, factor):
    record = morning()
    scaled = shipped.predict(record.assign(flow=record["flow"] * factor))
    np.testing.assert_allclose(scaled[FORECAST] / factor, shipped.predict(record)[FORECAST], rtol=1e-3)


def test_it_is_free_of_the_hemisphere(shipped, morning):
    south = morning().shift(182, freq="D")
    np.testing.assert_allclose(shipped.predict(south)[FORECAST], shipped.predict(morning())[FORECAST], rtol=1e-6)


@pytest.mark.parametrize("row", [95, 404, 405, 700])
def test_a_hindcast_is_what_that_mornings_file_would_have_given(record, morning, row):
    for ahead, days in ((False, 0), (True, 7)):
        model = Forecaster.pretrained(overrides={"data.known_ahead": ahead})
        table = model.hindcast(record, start="2001-04-01").set_index("origin").loc[record.index[row]]
        then = model.predict(morning(row, days), weather_ahead="measured")
        np.testing.assert_allclose(table[FORECAST], then[FORECAST], rtol=1e-3)


def test_an_earlier_origin_reads_no_later_weather_unless_told(shipped, record, morning):
    earlier = shipped.predict(record, origin=record.index[800])
    np.testing.assert_allclose(earlier[FORECAST], shipped.predict(morning(days=0))[FORECAST], rtol=1e-4)
    told = shipped.predict(record, origin=record.index[800], known_ahead=True)
    np.testing.assert_allclose(told[FORECAST], shipped.predict(morning())[FORECAST], rtol=1e-4)


@pytest.mark.parametrize("day", [2, 5, 7])
def test_a_lead_never_sees_weather_dated_after_it(shipped, morning, day):
    wet = morning()
    wet.iloc[800 + day, 1:] += [60, 5]
    before, after, short = (shipped.predict(one)[FORECAST] for one in (morning(), wet, morning(days=day - 1)))
    pd.testing.assert_frame_equal(after[: day - 1], before[: day - 1])
    np.testing.assert_allclose(short[: day - 1], before[: day - 1], rtol=1e-5)
    assert len(short) == 7
    assert after["predicted"][day - 1] > 1.2 * before["predicted"][day - 1]


def test_rain_that_is_a_forecast_widens_the_interval(shipped, morning):
    wet = morning()
    wet.iloc[-7:, 1] = [0, 5, 30, 10, 0, 20, 5]
    doubted, trusted = shipped.predict(wet), shipped.predict(wet, weather_ahead="measured")
    np.testing.assert_allclose(doubted["predicted"], trusted["predicted"], rtol=1e-5)
    assert ((doubted["q95"] - doubted["q05"]) > (trusted["q95"] - trusted["q05"]))[2:].all()


def test_in_a_dry_week_the_median_falls(shipped, record, morning):
    dry = morning(int(record["flow"].iloc[500:850].argmax()) + 503)
    dry.iloc[-9:, 1] = 0
    medians = shipped.predict(dry, quantiles=[0.5])["q50"]
    assert (np.diff([dry["flow"].dropna().iloc[-1], *medians]) < 0).all()


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_never_cross_on_ragged_records(shipped, basin, seed):
    random = np.random.default_rng(seed)
    record = basin(int(random.integers(100, 500)), seed)
    record["flow"] = (record["flow"] - record["flow"].quantile(random.uniform(0, 0.9))).clip(lower=0)
    record.iloc[1:-8] = record.iloc[1:-8].mask(random.random((len(record) - 9, 3)) < 0.1)
    record.iloc[-4:, 0] = np.nan
    table = shipped.predict(record, quantiles=[0.001, 0.05, 0.2, 0.5, 0.62, 0.95, 0.999], above=[1, 10, 100])
    quantiles, chances = table.filter(regex="^q").to_numpy(), table.filter(like="p_above").to_numpy()
    assert (np.diff(quantiles) >= 0).all() and (quantiles >= 0).all() and (np.diff(chances) <= 0).all()
    assert table["predicted"].between(table["q05"], table["q95"]).all()


@pytest.mark.parametrize("level", [0.0, 12.0])
def test_a_river_that_never_moves_stays_where_it_is(shipped, record, level):
    table = shipped.predict(record[["flow"]].head(200).assign(flow=level))
    np.testing.assert_allclose(table["predicted"], level, rtol=0.1, atol=1e-6)


def test_weather_is_found_by_name_and_converted(shipped, morning):
    record, expected = morning(), shipped.predict(morning())[FORECAST]
    flow, inches, fahrenheit = record["flow"], record["precip"] / 25.4, record["temp"] * 1.8 + 32
    labelled = {"Discharge": flow, "Rainfall (in)": inches, "Tmax (F)": fahrenheit + 9, "Tmin (F)": fahrenheit - 9}
    outlook = shipped.outlook(pd.DataFrame(labelled | {"Water temp": fahrenheit * 0 + 4}))
    np.testing.assert_allclose(outlook.table[FORECAST], expected, rtol=1e-3)
    assert not outlook.warnings and "'Rainfall (in)' was converted from in to mm." in outlook.notes

    guessed = shipped.outlook(record.assign(precip=inches, temp=fahrenheit))
    np.testing.assert_allclose(guessed.table[FORECAST], expected, rtol=1e-3)
    assert {(fault.kind, fault.column) for fault in guessed.warnings} == {("units", "precip"), ("units", "temp")}

    named = shipped.predict(record.set_axis(["flow", "a", "b"], axis=1), rain="a", temperature="b")
    np.testing.assert_allclose(named[FORECAST], expected, rtol=1e-6)


def test_each_river_of_many_is_forecast_as_it_is_alone(shipped, morning):
    rivers = {"wet": morning(), "bare": morning(days=0)[["flow"]], "new": morning().tail(40)}
    outlook = shipped.outlook(rivers)
    assert [(fault.kind, fault.series) for fault in outlook.warnings] == [("left_out", "new")]
    for name, table in outlook.table.groupby("series"):
        np.testing.assert_allclose(table[FORECAST], shipped.predict(rivers[name])[FORECAST], rtol=1e-4)


def test_the_command_says_what_it_used_and_how_it_did(cli, shipped, record, morning):
    morning(days=4).to_csv("river.csv")
    outcome = cli("forecast", "river.csv", "--above", "60", "horizon=5", "--plot", "river.html")
    assert outcome.code == 0, outcome.err
    table = pd.read_csv(StringIO(outcome.out))
    assert list(table) == ["series", "origin", "time", "lead", "observed", *FORECAST, "p_above_60"] and len(table) == 5
    assert "'precip' as rain, 'temp' as temperature, with weather ahead for 4 of 5 days" in outcome.err
    year = shipped.hindcast(record.iloc[:801], start=record.index[801 - 365], known_ahead=True)
    assert f"365 days its skill over persistence was {skill(year[year['lead'] == 1]):.2f} at lead 1" in outcome.err
    assert json.loads(cli("forecast", "river.csv", "--json").out)["model"]["name"] == "pretrained rivers-1"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda record: record.rename(columns={"flow": "gauge height"}), "is a stage"),
        (lambda record: record.set_axis(pd.date_range("2001", periods=len(record), freq="h")), "step is h"),
        (lambda record: record.head(89), "needs 90 days of flow, and 'flow' has 89"),
    ],
)
def test_what_it_cannot_forecast_gets_a_train_command_that_runs(cli, record, change, cause):
    change(record.head(200)).to_csv("my river.csv", index_label="date")
    outcome = cli("forecast", "my river.csv", "pretrained=rivers-1")
    assert outcome.code == 1 and cause in outcome.err
    assert cli(*shlex.split(outcome.err.partition(": torchhydro ")[2]), "model.head=persistence").code == 0


def test_ninety_days_are_enough_and_a_short_step_can_be_averaged(shipped, record):
    daily = record.head(90)
    hours = pd.date_range(daily.index[0], periods=24 * 90, freq="h")
    hourly = daily.assign(precip=daily["precip"] / 24).reindex(hours, method="ffill")
    expected = shipped.predict(daily)[FORECAST]
    np.testing.assert_allclose(shipped.predict(hourly, resample="daily")[FORECAST], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 241}, "up to 240 steps"),
        ({"horizon": 11, "pretrained": "rivers-1"}, "up to 10 days"),
        ({"model.head": "lstm"}, "does not apply"),
        ({"pretrained": "nowhere"}, "no pretrained weights"),
        ({"data.inputs": ["precip", "upstream"], "pretrained": "rivers-1"}, "cannot use 'upstream'"),
        ({"data.rain": "snow"}, "data.rain"),
    ],
)
def test_settings_that_do_not_fit_are_refused(record, settings, message):
    with pytest.raises(TorchHydroError, match=message):
        Forecaster.pretrained(overrides=settings).predict(record.assign(upstream=1.0), target="flow")


@pytest.mark.parametrize(
    ("rows", "column", "change", "kind"),
    [
        (slice(800, 801), "flow", lambda values: values * 0, "dropout"),
        (slice(None), "temp", lambda values: values * 1.8 + 32, "units"),
        (slice(802, 803), "precip", lambda values: values * np.nan, "gap"),
    ],
)
def test_a_bad_morning_is_told_from_the_records_own_past(cli, morning, rows, column, change, kind):
    record = morning()
    record.to_csv("good.csv")
    record.loc[record.index[rows], column] = change(record[column].iloc[rows])
    record.to_csv("bad.csv")
    good, bad = (cli("forecast", file, "--strict", "--json") for file in ("good.csv", "bad.csv"))
    assert (good.code, bad.code) == (0, 3)
    assert [(fault["kind"], fault["column"]) for fault in json.loads(bad.out)["warnings"]] == [(kind, column)]
    assert json.loads(good.out)["model"]["learnt_until"] is None


@pytest.mark.parametrize(("factor", "unit"), [(1 / 25.4, "inches"), (1e-3, "metres"), (1 / 86400, "kg/m2/s")])
def test_unlabelled_rain_is_read_in_the_only_unit_that_fits(shipped, morning, factor, unit):
    outlook = shipped.outlook(morning().assign(precip=lambda record: record["precip"] * factor))
    np.testing.assert_allclose(outlook.table[FORECAST], shipped.predict(morning())[FORECAST], rtol=1e-3)
    [warning] = outlook.warnings
    assert f"taken to be in {unit}" in warning.message


def test_rain_in_tenths_is_doubted_unless_labelled_and_one_great_storm_is_not(shipped, morning):
    wet = morning().assign(precip=lambda record: record["precip"] * 6)
    assert "tenths" in shipped.outlook(wet).warnings[0].message
    assert not shipped.outlook(wet.rename(columns={"precip": "precip (mm)"})).warnings
    storm = morning().assign(precip=lambda record: record["precip"] / 2)
    storm.iloc[803, 1] = 300
    assert not [fault for fault in shipped.outlook(storm).warnings if fault.kind == "units"]


@pytest.mark.parametrize("empty", [1, 30])
def test_empty_rows_at_the_end_move_the_origin_back_with_a_warning(shipped, morning, empty):
    outlook = shipped.outlook(morning(days=empty)[["flow"]])
    np.testing.assert_allclose(outlook.table[FORECAST], shipped.predict(morning(days=0)[["flow"]])[FORECAST])
    assert [fault.kind for fault in outlook.warnings] == ["origin_moved"]


def test_after_a_flood_the_quantiles_recede_to_baseflow_and_not_to_a_dry_bed(shipped):
    table = shipped.hindcast(BUNDLE / "johns_creek.csv", start="2000-01-01", quantiles=[0.05, 0.5])
    floods = table[(table["persistence"] > table["persistence"].quantile(0.995)) & (table["lead"] > 3)]
    assert (floods["q05"] > 0).all()
    assert 0.7 < (floods["q50"] / floods["observed"]).median() < 1.4


def test_the_knots_scale_rises_with_flow_and_has_an_inverse():
    random = torch.Generator().manual_seed(0)
    last, scale = (4 * torch.randn(2, 50, 1, generator=random, dtype=torch.float64)).exp()
    flow = last * torch.tensor([0, 1e-3, 0.1, 0.9, 1, 1.5, 20], dtype=torch.float64)
    compressed = compress(flow, last, scale.clamp(min=1e-3 * last))
    assert (compressed.diff() > 0).all()
    torch.testing.assert_close(expand(compressed, last, scale.clamp(min=1e-3 * last)).clamp(min=0), flow)
