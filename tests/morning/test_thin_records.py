"""Records on which a forecast could be sure and wrong: each gets an honest range, and a warning of the cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, TorchHydroError, example_record
from torchhydro.report.text.verdict import verdict

QUANTILES = {"quantiles": [0.05, 0.5, 0.95]}


@pytest.fixture(scope="module")
def fulda():
    return example_record("fulda")


@pytest.fixture(scope="module", params=[None, "rivers-1"], ids=["default", "rivers-1"])
def shipped(request):
    return Forecaster.pretrained(overrides=QUANTILES | {"pretrained": request.param})


def morning_of(record, day="1988-06-20", rain=(0,) * 7):
    """The record up to a day, then rain ahead."""
    cut = record.loc[: pd.Timestamp(day) + pd.Timedelta(days=len(rain))].copy()
    cut.iloc[-len(rain) :, 0], cut.iloc[-len(rain) :, 1] = np.nan, rain
    return cut


def kinds(outlook):
    return {warning.kind for warning in outlook.warnings}


@pytest.mark.parametrize("days", [100, 104, 109])
def test_a_river_that_has_just_begun_to_flow_gets_a_range_whatever_the_files_first_date(shipped, fulda, days):
    record = fulda.head(days).assign(flow=[0.0] * (days - 2) + [1.0, 10.0])
    outlook = shipped.outlook(record)
    tomorrow = outlook.table.iloc[0]
    assert tomorrow["q05"] < 8 < 11 < tomorrow["q95"] < 1000 and "thin_record" in kinds(outlook)


def test_a_gauge_reopened_after_ten_years_answers_rain(shipped, fulda):
    old, new = fulda.head(400), morning_of(fulda, rain=[60, 0, 0, 0, 0, 0, 0]).tail(10)
    outlook = shipped.outlook(pd.concat([old, new.shift(1461, freq="D")]))
    last, table = new["flow"].dropna().iloc[-1], outlook.table
    assert table["predicted"].max() > 1.3 * last and (table["q95"] > 1.3 * table["q05"]).all()
    assert "began again" in " ".join(table.attrs["warnings"])


@pytest.mark.parametrize("every", [2, 7])
def test_flow_read_less_often_than_the_step_keeps_its_range(shipped, fulda, every):
    record = fulda.tail(1500).assign(flow=fulda["flow"].iloc[::every])
    table = shipped.hindcast(record, start=record.index[-600], max_gap=7)
    assert table["observed"].between(table["q05"], table["q95"]).mean() > 0.8
    assert "read only every" in shipped.outlook(record).warnings[-1].message


def test_a_forecast_between_sparse_readings_does_not_see_the_next_one(shipped, fulda):
    record = fulda.head(400).assign(flow=fulda["flow"].iloc[::3])
    changed = record.assign(flow=record["flow"].where(np.arange(400) < 360, 500.0))
    before, after = (shipped.hindcast(one, start=record.index[340]) for one in (record, changed))
    before, after = (
        one.set_index(["origin", "lead"]).loc[: record.index[359], "predicted":"q95"] for one in (before, after)
    )
    assert len(before) > 40
    np.testing.assert_allclose(before, after.loc[before.index], rtol=1e-4)


def test_a_few_days_of_past_weather_give_a_forecast_of_the_right_size(shipped, fulda):
    whole = morning_of(fulda, rain=[40, 20, 0])
    short = whole.copy()
    short.iloc[:-8, 1:] = np.nan
    outlook = shipped.outlook(short)
    assert 0.3 < outlook.table["q95"].max() / shipped.predict(whole)["q95"].max() < 3
    assert [(one.kind, one.column) for one in outlook.warnings] == [("thin_record", "precip")]


def test_a_larger_flood_gives_no_lower_median(shipped, fulda):
    record, highest, outlooks = morning_of(fulda), fulda["flow"].max(), []
    record.iloc[-9:-7, 1] = [150, 250]
    for times in (1, 3, 10):
        record.iloc[-9:-7, 0] = [highest / 3, times * highest]
        outlooks.append(shipped.outlook(record))
    tomorrow = pd.DataFrame([outlook.table.iloc[0] for outlook in outlooks])
    assert tomorrow["q50"].is_monotonic_increasing
    assert tomorrow["predicted"].between(tomorrow["q05"], tomorrow["q95"], inclusive="neither").all()
    assert ["unlike_record" in kinds(outlook) for outlook in outlooks] == [False, True, True]


def test_a_dammed_river_is_not_given_its_old_storms(fulda):
    record = fulda.copy()
    record.iloc[-900:, 0] = 20 + 0.02 * fulda["flow"].iloc[-900:]
    model = Forecaster.pretrained()
    table = model.hindcast(record, start=record.index[-400])
    errors = [((table[name] - table["observed"]) ** 2).mean() for name in ("predicted", "persistence")]
    assert errors[0] < 1.1 * errors[1]
    assert "a dam" in model.outlook(record).warnings[-1].message


def test_the_skill_quoted_is_that_of_forecasts_with_as_much_weather_as_todays(shipped, fulda):
    one_day, week = (shipped.outlook(morning_of(fulda, rain=[1] * days))._issued.rivers[0] for days in (1, 7))
    assert one_day.last_year.skill[0] == pytest.approx(week.last_year.skill[0], abs=0.01)
    assert one_day.last_year.skill[-1] < week.last_year.skill[-1] - 0.2


def test_the_fan_is_not_ragged():
    record = example_record("shenandoah").iloc[:, :1]
    table = Forecaster.pretrained().hindcast(record, start=record.index[-700])
    slopes = np.diff(np.log(table.pivot(index="origin", columns="lead", values="q95").dropna()))
    turns = (slopes[:, 1:] * slopes[:, :-1] < 0) & (np.minimum(abs(slopes[:, 1:]), abs(slopes[:, :-1])) > 0.05)
    assert (turns.sum(1) > 1).mean() < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_thinned_dried_gapped_or_scaled_record_is_held_or_warned_of_or_refused(fulda, seed):
    random, model, held = np.random.default_rng(seed), Forecaster.pretrained(), []
    for _ in range(12):
        length = int(random.choice([100, 200, 600]))
        record = fulda.iloc[(start := random.integers(len(fulda) - length - 7)) : start + length + 7].copy()
        flow = record["flow"] * 10 ** random.uniform(-3, 3)
        flow = (flow - flow.quantile(random.choice([0, 0.5, 0.9])) * random.integers(2)).clip(lower=0)
        kept = (np.arange(length)[::-1] % random.choice([1, 1, 2, 7]) == 0) & (random.random(length) > 0.03)
        kept[(gap := random.integers(length)) : gap + random.choice([0, 20, 80])] = False
        kept[-1] = True
        try:
            outlook = model.outlook(record.head(length).assign(flow=flow.head(length).where(kept)))
        except TorchHydroError:
            continue
        if not outlook.warnings:
            held += list(flow.tail(7).between(*outlook.table[["q05", "q95"]].to_numpy().T))
    assert len(held) >= 14 and np.mean(held) >= 0.8


def test_the_low_tail_of_a_skewed_flow_thins_out():
    settings = {"data.example": "johns_creek", "data.resample": "monthly", "horizon": 3, "model.head": "linear"}
    model = Forecaster(None, settings | {"quantiles": [0.01, 0.05, 0.25]}).fit()
    drought = model.predict(origin="2002-06-01").filter(regex="^q").to_numpy()
    assert (np.diff(drought) > 0.002).all()
    months = example_record("johns_creek").iloc[:, 0].resample("MS").mean()
    table = model.hindcast(above=[months[:"1996"].min()])
    assert (1 - table.filter(like="p_above")).mean().item() < 0.06


@pytest.fixture(scope="module")
def reach():
    """Hourly stage below an upstream gauge, with floods that grow faster than the rain."""
    random = np.random.default_rng(0)
    rain = np.convolve(random.exponential(6, 6000) * (random.random(6000) < 0.012), np.ones(5))[:6000]
    upstream = np.convolve(rain**1.4 * random.lognormal(0, 0.3, 6000), 0.9 ** np.arange(60))[:6000]
    flow = np.convolve(upstream, [0, 0, 0.3, 0.4, 0.3])[:6000] + np.convolve(rain, 0.8 ** np.arange(30))[:6000]
    columns = {"stage": 0.1 * flow**0.5 + random.normal(0, 0.003, 6000), "up1": 1 + 0.1 * upstream**0.5, "rain": rain}
    return pd.DataFrame(columns, pd.date_range("2020-01-01", periods=6000, freq="h"))


def train_on(reach):
    inputs = ["up1", {"name": "rain", "known_ahead": True}]
    return Forecaster(None, {"data.target": "stage", "data.inputs": inputs, "horizon": 6, "model.head": "linear"}).fit(
        reach
    )


@pytest.fixture(scope="module")
def trained(reach):
    return train_on(reach)


def coverage_in_floods(table):
    floods = table.nlargest(len(table) // 50, "predicted")
    return floods["observed"].between(floods["q05"], floods["q95"]).mean()


def test_a_trained_range_holds_in_floods_and_allows_for_errors_in_the_rain(trained, reach):
    assert coverage_in_floods(trained.hindcast(reach)) >= 0.85
    errors = np.random.default_rng(1).lognormal(-0.18, 0.6, 250).repeat(24)
    wrong = reach.assign(rain=reach["rain"] * errors)
    trusting, doubting = (trained.hindcast(wrong, weather_ahead=kind) for kind in ("measured", "forecast"))
    assert coverage_in_floods(doubting) >= max(coverage_in_floods(trusting), 0.85)
    assert (doubting["q95"] - trusting["q95"]).max() > 0.1 and doubting["predicted"].equals(trusting["predicted"])


@pytest.mark.parametrize(
    ("column", "rows"), [("up1", slice(-11, None)), ("rain", slice(-6, None)), ("up1", slice(None))]
)
def test_a_missing_input_widens_the_range_and_warns(trained, reach, column, rows):
    origin = 4500 + int(reach["stage"].iloc[4500:-10].argmax())
    whole = reach.iloc[: origin + 7].copy()
    whole.iloc[-6:, :2] = np.nan
    broken = whole.copy()
    broken.iloc[rows, broken.columns.get_loc(column)] = np.nan
    outlook, informed = trained.outlook(broken), trained.predict(whole)
    assert ("gap", column) in {(one.kind, one.column) for one in outlook.warnings} and len(outlook.table) == 6
    assert (outlook.table["q95"] - outlook.table["q05"]).mean() > (informed["q95"] - informed["q05"]).mean()


def test_no_column_depends_on_its_datum(trained, reach):
    raised = reach + [100, 100, 0]  # noqa: RUF005
    columns = ["predicted", "q05", "q95"]
    np.testing.assert_allclose(
        train_on(raised).hindcast(raised)[columns] - 100, trained.hindcast(reach)[columns], atol=2e-3
    )


@pytest.mark.parametrize(("held", "says_so"), [(0.64, True), (0.88, False)])
def test_the_verdict_says_when_the_range_fails_in_floods(trained, reach, held, says_so):
    from torchhydro.evaluation.summary import summarise

    table = trained.hindcast(reach)
    floods = table.nlargest(len(table) // 50, "predicted").index
    table.loc[floods, "q05"], table.loc[floods, "q95"] = -np.inf, table["observed"] + 1
    table.loc[floods[round(held * len(floods)) :], "q95"] -= 2
    table["q05"] = table["q05"].clip(lower=-9)
    metrics = {"protocol": "causal", "test": summarise(table, None), "validation": None}
    assert ("fails in floods" in verdict(metrics).detail) == says_so


def test_rows_after_the_origin_choose_no_weights_and_draw_no_warning(fulda):
    record, model = fulda.head(700).assign(precip=np.nan), Forecaster.pretrained()
    later = record.assign(precip=fulda["precip"].iloc[500:], flow=record["flow"].where(np.arange(700) < 600, -5.0))
    plain, changed = (model.outlook(one, origin=record.index[400]) for one in (record, later))
    np.testing.assert_allclose(changed.table["predicted"], plain.table["predicted"], rtol=1e-5)
    assert changed.warnings == plain.warnings == []


def test_a_gauge_that_outlasts_the_target_is_not_read_ahead_and_warns():
    record = example_record("shenandoah").head(500)
    record.iloc[-3:, 0] = np.nan
    flooded = record.copy()
    flooded.iloc[-3:, 1] *= 20
    model = Forecaster.pretrained(overrides={"data.target": "strasburg", "data.inputs": ["cootes_store"]})
    outlook = model.outlook(record)
    assert "origin_moved" in kinds(outlook) and outlook.table.equals(model.predict(flooded))


def test_an_origin_with_a_zone_is_put_on_the_records_clock(fulda):
    hours = pd.date_range("2020-01-01", periods=400, freq="h", tz="Etc/GMT+5")
    table = Forecaster.pretrained().predict(fulda[["flow"]].head(400).set_axis(hours), origin="2020-01-15T12:00Z")
    assert table["origin"][0] == pd.Timestamp("2020-01-15 07:00")


def test_traces_are_not_written_over_the_record(cli, fulda):
    fulda.head(200).to_csv("river.csv")
    assert cli("forecast", "river.csv", "--traces", "river.csv").code == 1
    Path("settings.yaml").write_text("data: {path: river.csv}", encoding="utf-8")
    assert cli("forecast", "settings.yaml", "--out", "river.csv").code == 1
    assert len(pd.read_csv("river.csv")) == 200
