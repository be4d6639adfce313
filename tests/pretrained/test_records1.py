"""records-1 through the public interface: any step, flow or stage, with other gauges."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchhydro as th
from torchhydro.config import Config
from torchhydro.training.pretraining.records1.simulator import simulate_rivers

FORECAST = ["predicted", "q05", "q95"]
SETTINGS = {"data.target": "stage", "data.inputs": ["precip", "up"], "horizon": 6}


@pytest.fixture(scope="module")
def hourly():
    river = simulate_rivers(1, 900, 1.0, np.random.default_rng(4))[0]
    columns = {"stage": river.target**0.5, "precip": river.rain, "up": river.gauges[0] ** 0.5}
    return pd.DataFrame(columns, pd.date_range("2020-03-01", periods=900, freq="h", name="date"), dtype=float)


@pytest.fixture(scope="module")
def model():
    return th.Forecaster.pretrained(overrides=SETTINGS)


@pytest.fixture(scope="module")
def past(model, hourly):
    return model.hindcast(hourly)


@pytest.fixture(scope="module")
def trained(hourly):
    ahead = {"data.inputs": [{"name": "precip", "known_ahead": True}, "up"], "horizon": "3h"}
    return th.Forecaster(None, SETTINGS | ahead | {"training": {"epochs": 1, "refit": False}}).fit(hourly)


def skill(table):
    rows = table.dropna(subset="observed")
    return 1 - ((rows.predicted - rows.observed) ** 2).sum() / ((rows.persistence - rows.observed) ** 2).sum()


def cover(table):
    rows = table.dropna(subset="observed")
    return rows.observed.between(rows.q05, rows.q95).mean()


def with_rain_ahead(record, row, steps=3):
    part = record.iloc[: row + 1 + steps].copy()
    part.iloc[row + 1 :, [0, 2]] = np.nan
    return part


def test_a_real_hourly_record_is_forecast_well_with_honest_ranges():
    table = th.Forecaster.pretrained(overrides={"horizon": "3h"}).hindcast(th.example_record("iowa").loc["2015-05":])
    assert table["lead"].max() == 3 and skill(table) > 0.35 and 0.85 < cover(table) < 0.95


@pytest.mark.parametrize("row", [700, 850])
def test_a_forecast_is_the_same_when_the_future_is_cut_off_or_rewritten(model, hourly, past, row):
    expected = past[past["origin"] == hourly.index[row]][FORECAST]
    np.testing.assert_allclose(model.predict(hourly.iloc[: row + 1])[FORECAST], expected, rtol=1e-5)
    rewritten = hourly.copy()
    rewritten.iloc[row + 1 :] = rewritten.iloc[row + 1 :].to_numpy()[::-1] * 3
    table = model.hindcast(rewritten)
    np.testing.assert_allclose(table[table["origin"] == hourly.index[row]][FORECAST], expected, rtol=1e-5)


def test_no_columns_unit_or_datum_matters(model, hourly):
    moved = hourly.assign(stage=hourly["stage"] * 3.28 + 250, up=hourly["up"] * 100 - 40, precip=hourly["precip"] * 2)
    np.testing.assert_allclose(
        (model.predict(moved)[FORECAST] - 250) / 3.28, model.predict(hourly)[FORECAST], rtol=1e-4
    )


def test_the_order_of_other_gauges_does_not_matter(hourly):
    record = hourly.assign(other=hourly["up"].shift(5) ** 2)
    one, other = (
        th.Forecaster.pretrained(overrides=SETTINGS | {"data.inputs": inputs}).predict(record)[FORECAST]
        for inputs in (["up", "other"], ["other", "up"])
    )
    np.testing.assert_allclose(one, other, rtol=1e-4)


def test_a_gauge_that_leads_the_river_is_put_to_use_and_may_go_out(model):
    times = pd.date_range("2020-01-01", periods=700, freq="h", name="date")
    wave = pd.Series(np.random.default_rng(0).normal(size=700), times).ewm(span=20).mean()
    record = pd.DataFrame({"stage": wave.shift(2) + 5, "precip": 0.0, "up": wave})
    assert skill(model.hindcast(record).query("lead == 2")) > 0.8
    out = record.assign(up=record["up"].iloc[:-5])
    widths = [(table.q95 - table.q05).iloc[1] for table in map(model.predict, (record, out))]
    assert widths[1] > 1.3 * widths[0]


def test_a_tide_that_reverses_the_flow_is_followed_for_two_days():
    hours = np.arange(3000) / 4
    flow = 20 + 80 * np.sin(2 * np.pi * hours / 12.42) + np.random.default_rng(0).normal(0, 2, 3000)
    record = pd.DataFrame({"flow": flow}, pd.date_range("2020-01-01", periods=3000, freq="15min", name="date"))
    table = th.Forecaster.pretrained(overrides={"horizon": "48h"}).predict(record.iloc[:-192])
    assert len(table) == 192 and np.abs(table["predicted"] - flow[-192:]).mean() < 12


def test_readings_every_other_step_keep_their_ranges():
    record = th.example_record("iowa").loc["2015-05":]
    table = th.Forecaster.pretrained(overrides={"horizon": 4}).hindcast(record.assign(flow=record["flow"].iloc[::2]))
    assert cover(table) > 0.85 and skill(table) > 0.2


def test_a_larger_flood_gives_no_lower_forecast(hourly):
    model, medians = th.Forecaster.pretrained(overrides={"horizon": 3, "quantiles": [0.5]}), []
    for times in (1, 3, 10, 100):
        flow = hourly[["stage"]].set_axis(["flow"], axis=1) ** 2
        flow.iloc[-3:, 0] = flow["flow"].max() * times * np.array([0.3, 0.7, 1])
        medians.append(model.predict(flow)["q50"].to_numpy())
    assert (np.diff(medians, axis=0) > 0).all()


@pytest.mark.parametrize(("resample", "horizon"), [("monthly", 6), ("annual", 3)])
def test_long_steps_have_their_own_horizon_and_no_pile_of_quantiles(resample, horizon):
    settings = {"data.resample": resample, "quantiles": [0.01, 0.05, 0.25, 0.5]}
    outlook = th.Forecaster.pretrained(overrides=settings).outlook(th.example_record("johns_creek").loc[:"2002-06"])
    quantiles = outlook.table[["q01", "q05", "q25", "q50"]].to_numpy()
    assert len(quantiles) == horizon and (np.diff(quantiles) > 0).all() and (quantiles[:, 1] > 0).all()
    assert any("records-1" in note for note in outlook.notes)


def test_daily_flow_goes_past_ten_days_without_a_jump(record):
    short, long = (th.Forecaster.pretrained(overrides={"horizon": days}).predict(record)[FORECAST] for days in (10, 20))
    np.testing.assert_allclose(long[:10], short, rtol=1e-5)
    moves = long.diff().abs()
    assert (moves.iloc[10] < 2 * moves.iloc[[7, 8, 9]].max() + 0.1 * long.iloc[9]).all()


@pytest.mark.parametrize(
    ("text", "step_days", "steps"), [("48h", 1 / 96, 192), ("36 hours", 1, 2), ("6mo", 30.4375, 6), ("31d", 30.4375, 1)]
)
def test_a_length_of_time_survives_copying_and_becomes_steps(text, step_days, steps):
    assert Config.from_mapping({"horizon": text}).updated({"seed": 1}).at_step(step_days).horizon == steps


@pytest.mark.parametrize("text", ["0h", "3m", "soon", "-2d", 0])
def test_other_horizons_are_refused(text):
    with pytest.raises(th.TorchHydroError, match="horizon"):
        Config.from_mapping({"horizon": text})


def test_train_tunes_a_copy_and_its_run_remembers_the_record(trained, hourly, tmp_path):
    part, morning = trained.network["pretrained"], with_rain_ahead(hourly, 880)
    assert trained.config.horizon == 3 and not torch.equal(part.tuned.entry.weight, part.network.entry.weight)
    trained.save(tmp_path / "run", report=False)
    loaded = th.Forecaster.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.predict(morning), trained.predict(morning))
    np.testing.assert_allclose(
        loaded.predict(morning.iloc[400:])[FORECAST], trained.predict(morning)[FORECAST], rtol=1e-5
    )


@pytest.mark.slow
def test_the_export_gives_the_same_forecast(trained, hourly, cli):
    trained.save("run", report=False)
    assert cli("export", "run", "--out", "model.pt2").code == 0
    columns = [hourly["stage"].iloc[3:881], hourly["precip"].iloc[6:884], hourly["up"].iloc[3:881]]
    origin = hourly.index[880]
    keywords = {"day_of_year": origin.day_of_year, "minute_of_day": 60 * origin.hour, "time": int(origin.timestamp())}
    program = torch.export.load("model.pt2").module()
    found = program(
        torch.tensor(np.array([columns])), **{key: torch.tensor([value]) for key, value in keywords.items()}
    )
    expected = trained.predict(with_rain_ahead(hourly, 880))
    for name in FORECAST:
        np.testing.assert_allclose(found[name][0], expected[name], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "until", "settings", "expected"),
    [
        ("iowa", "2015-06-25 06:00", {}, [[15.4131, 15.283, 15.4942], [14.0031, 11.2632, 21.2754]]),
        (
            "shenandoah",
            "2011-04-17",
            {"data.target": "strasburg", "data.inputs": ["cootes_store"]},
            [[9428.4, 5534.0, 16157.8], [1260.5, 187.75, 4100.6]],
        ),
        (
            "johns_creek",
            "2002-05-31",
            {"data.resample": "monthly"},
            [[2.5368, 1.0264, 6.4023], [1.7719, 0.516, 4.5626]],
        ),
    ],
)
def test_the_shipped_weights_forecast_as_they_did_when_released(name, until, settings, expected):
    """A saved run holds these weights and relies on their features, so neither may change."""
    model = th.Forecaster.pretrained(overrides=settings | {"pretrained": "records-1"})
    table = model.predict(th.example_record(name).loc[:until])
    np.testing.assert_allclose(table[FORECAST].iloc[[0, -1]], expected, rtol=2e-3)


def test_quarter_hours_agree_in_a_hindcast_a_forecast_and_an_ensemble(hourly):
    record = hourly.set_axis(pd.date_range("2020-03-01", periods=900, freq="15min", name="date"))
    ahead = {"data.inputs": [{"name": "precip", "known_ahead": True}, {"name": "up", "known_ahead": False}]}
    model = th.Forecaster.pretrained(overrides=SETTINGS | ahead | {"horizon": 18})
    table, morning = model.hindcast(record), with_rain_ahead(record, 801, 18)
    alone = model.outlook(morning, weather_ahead="measured")
    np.testing.assert_allclose(alone.table[FORECAST], table[table["origin"] == record.index[801]][FORECAST], rtol=1e-4)
    assert any("at lead 18" in note for note in alone.notes) and skill(table) > 0
    twins = pd.concat([morning.iloc[:802], *(morning.iloc[802:].assign(member=at) for at in range(2))])
    np.testing.assert_allclose(model.predict(twins)["predicted"], alone.table["predicted"], rtol=1e-4)


@pytest.mark.slow
def test_quarter_hours_are_tuned_and_saved(hourly, tmp_path):
    record = hourly.set_axis(pd.date_range("2020-03-01", periods=900, freq="15min", name="date"))
    model = th.Forecaster(None, SETTINGS | {"horizon": 14, "training": {"epochs": 1, "refit": False}}).fit(record)
    model.save(tmp_path / "run", report=False)
    pd.testing.assert_frame_equal(th.Forecaster.load(tmp_path / "run").predict(record), model.predict(record))
    assert skill(model.hindcast(record)) > 0
