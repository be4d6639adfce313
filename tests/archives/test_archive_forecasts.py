import numpy as np
import pandas as pd
import pytest

import torchhydro as th

QUICK = {
    "model.head": "linear",
    "model.layers": [],
    "pretrained": False,
    "training.progress": False,
    "horizon": 3,
    "data.target": "flow",
}


def river(days=900, seed=0):
    random = np.random.default_rng(seed)
    rain = random.gamma(0.5, 12, days) * (random.random(days) < 0.45)
    flow = 2 + np.convolve(rain, 0.75 ** np.arange(40))[:days] + random.normal(0, 0.2, days).clip(-1, 1)
    return pd.DataFrame({"flow": flow, "precip": rain}, pd.date_range("2010-01-01", periods=days, name="date"))


def archive(record, column, make, start=0, leads=4, members=0):
    """`make(truth, lead, random)` gives the forecasts of one lead, issued on each day from row `start` on."""
    random, issued, parts = np.random.default_rng(1), record.index[start:], []
    for lead in range(1, leads + 1):
        truth = record[column].shift(-lead).fillna(1.0).to_numpy()[start:]
        for member in range(members or 1):
            part = {"issued": issued, "time": issued + lead * record.index.freq, column: make(truth, lead, random)}
            parts.append(pd.DataFrame(part | ({"member": member} if members else {})))
    return pd.concat(parts, ignore_index=True)


def noisy_rain(truth, lead, random):
    """Good at lead 1, and unrelated to what came from lead 3 on."""
    return truth * random.lognormal(0, 0.2 * lead, len(truth)) if lead < 3 else random.permutation(truth)


def saved(table, path):
    table.to_parquet(path)
    return str(path)


def skill(table, column="predicted"):
    errors = table[[column, "persistence"]].sub(table["observed"], axis=0).pow(2).groupby(table["lead"]).mean()
    return (1 - errors[column] / errors["persistence"]).to_numpy()


def coverage(table):
    return table["observed"].between(table["q05"], table["q95"]).groupby(table["lead"]).mean().to_numpy()


RECORD, LONG = river(), river(3600)
TEST = RECORD.index[650]
WEATHER = archive(RECORD, "precip", noisy_rain, start=300)


def biased(truth, lead, random):
    return 0.5 * truth + 3 + random.normal(0, 0.5, len(truth))


def both(members=0):
    flow = archive(RECORD, "flow", biased, start=300, members=members)
    return archive(RECORD, "precip", noisy_rain, start=300, members=members).assign(flow=flow["flow"])


def fitted(table, path, record=RECORD, **keys):
    keys = QUICK | {"split.test": str(TEST.date())} | keys
    return th.Forecaster(overrides=keys | ({} if table is None else {"data.forecasts": saved(table, path)})).fit(record)


def fitted_long(table, path, **keys):
    return fitted(table, path, LONG, **{"split.test": "2016-01-01"}, **keys)


def untrained(table, path):
    return th.Forecaster.pretrained(overrides={"horizon": 3, "data.forecasts": saved(table, path)})


@pytest.mark.parametrize(
    ("make", "members"), [(fitted, 0), (fitted, 2), (untrained, 0), pytest.param(untrained, 2, marks=pytest.mark.slow)]
)
def test_rewriting_what_came_after_a_date_moves_no_earlier_forecast(make, members, tmp_path):
    table, date = both(members), RECORD.index[660]
    later = table["issued"] > date
    rewritten = table.assign(precip=table["precip"].mask(later, 50.0), flow=table["flow"].mask(later, 1.0))
    record = RECORD.assign(precip=RECORD["precip"].mask(RECORD.index > date, 30.0))
    results = []
    for name, (issues, measured) in {"a": (table, RECORD), "b": (rewritten, record)}.items():
        model = make(issues, tmp_path / name, measured) if make is fitted else make(issues, tmp_path / name)
        hindcast = model.hindcast(measured, start=TEST, end=RECORD.index[680])
        results.append((hindcast, model.predict(measured, origin=date)))
    (first, first_issued), (second, second_issued) = results
    early = first["origin"] <= date
    pd.testing.assert_frame_equal(first[early], second[early], check_exact=True)
    pd.testing.assert_frame_equal(first_issued, second_issued, check_exact=True)
    assert not np.allclose(first[~early]["predicted"], second[~early]["predicted"])


@pytest.mark.slow
def test_an_hourly_forecast_without_training_reads_no_weather_that_was_measured_later(tmp_path):
    record = RECORD.set_axis(pd.date_range("2010-01-01", periods=len(RECORD), freq="h", name="time"))
    issues, origin = archive(record, "precip", noisy_rain, start=700), record.index[800]
    model = untrained(issues[issues["issued"].dt.hour % 3 == 0], tmp_path / "a")
    wetter = record.assign(precip=record["precip"].mask(record.index > origin, 30.0))
    first, second = (model.hindcast(one, start=record.index[790], end=record.index[810]) for one in (record, wetter))
    pd.testing.assert_frame_equal(first[first["origin"] <= origin], second[second["origin"] <= origin])
    assert not np.allclose(first["predicted"], second["predicted"])


def test_a_run_learns_what_it_was_not_trained_with_from_the_issues_before_the_origin(tmp_path):
    model = fitted(WEATHER, tmp_path / "a")
    assert skill(model.hindcast())[2] < 0.7 < skill(model.hindcast(RECORD, forecasts=saved(both(), tmp_path / "b")))[2]


def test_training_sees_no_issue_of_the_test_period(tmp_path):
    table = both()
    tables = {"a": table, "b": table[table["issued"] < TEST]}
    for name, issues in tables.items():
        fitted(issues, tmp_path / name).save(tmp_path / f"run_{name}", report=False)
    assert (tmp_path / "run_a/model.safetensors").read_bytes() == (tmp_path / "run_b/model.safetensors").read_bytes()


def test_each_lead_of_the_weather_is_trusted_as_far_as_it_deserves(tmp_path):
    past = fitted_long(None, None, **{"data.inputs": ["precip"]}).hindcast()
    measured = fitted_long(None, None, **{"data.inputs": ["precip"], "data.known_ahead": True}).hindcast()
    issued = fitted_long(archive(LONG, "precip", noisy_rain, start=300), tmp_path / "a").hindcast()
    assert skill(issued)[0] > skill(past)[0] + 0.4
    assert (skill(issued) > skill(past) - 0.03).all() and (skill(issued) < skill(measured)).all()
    assert (np.abs(coverage(issued) - 0.9) < 0.04).all()


def test_a_biased_outside_forecast_is_corrected_and_is_a_reference(tmp_path):
    model = fitted_long(archive(LONG, "flow", biased, start=300), tmp_path / "a")
    hindcast = model.hindcast()
    assert (skill(hindcast) > 0.9).all() and (skill(hindcast, "outside") < 0.8).all()
    assert (np.abs(coverage(hindcast) - 0.9) < 0.05).all()
    assert model.score().loc["outside", "n"] == len(hindcast)


def test_a_useless_outside_forecast_does_no_harm(tmp_path):
    useless = archive(LONG, "flow", lambda truth, lead, random: 3 * random.permutation(truth), start=300)
    alone, beside = fitted_long(None, None).hindcast(), fitted_long(useless, tmp_path / "a").hindcast()
    np.testing.assert_allclose(skill(beside), skill(alone), atol=0.01)
    np.testing.assert_allclose(coverage(beside), coverage(alone), atol=0.02)


def test_a_saved_run_needs_only_the_mornings_issues_and_agrees_with_its_hindcast(tmp_path):
    table, origin = both(2), RECORD.index[700]
    model = fitted(table, tmp_path / "a")
    model.save(tmp_path / "run", report=False)
    today = saved(table[table["issued"].between(RECORD.index[699], origin)], tmp_path / "today")
    outlook = th.Forecaster.load(tmp_path / "run").outlook(RECORD[:origin], forecasts=today)
    hindcast = model.hindcast()
    shown = ["predicted", "q05", "q95", "outside"]
    np.testing.assert_allclose(outlook.table[shown], hindcast[hindcast["origin"] == origin][shown], rtol=1e-4)
    added = outlook.explain()
    assert (added["rain_ahead"] != 0).any()
    assert outlook.warnings == []


def test_a_late_or_missing_issue_gives_a_warning_and_a_forecast(tmp_path):
    model, record = untrained(WEATHER[WEATHER["issued"] <= RECORD.index[400]], tmp_path / "a"), RECORD.copy()
    for row, kind in ((401, "late_issue"), (410, "no_issue")):
        outlook = model.outlook(record, origin=record.index[row])
        assert [fault.kind for fault in outlook.warnings] == [kind] and len(outlook.table) == 3
    past_weather = th.Forecaster.pretrained(overrides={"horizon": 3}).predict(record[:411])
    np.testing.assert_allclose(outlook.table["predicted"], past_weather["predicted"], rtol=1e-4)


def test_a_trained_model_without_an_issue_forecasts_as_it_does_without_any_weather(tmp_path):
    model, morning = fitted(WEATHER, tmp_path / "a"), RECORD[:801]
    outlook = model.outlook(morning, forecasts=saved(WEATHER[WEATHER["issued"] < TEST], tmp_path / "old"))
    without = model.predict(morning, forecasts=None)
    assert [fault.kind for fault in outlook.warnings] == ["no_issue", "gap"]
    np.testing.assert_allclose(outlook.table["predicted"], without["predicted"], rtol=1e-4)
    assert (outlook.table["q95"] >= 0.95 * without["q95"]).all()


def test_the_records_own_ensemble_is_kept_beside_an_outside_forecast(tmp_path):
    keys = {"data.inputs": ["precip"], "data.known_ahead": True}
    model = fitted(archive(RECORD, "flow", lambda truth, lead, random: truth[::-1], start=300), tmp_path / "a", **keys)
    ahead = [RECORD[801:804].assign(flow=np.nan, precip=rain, member=member) for member, rain in enumerate((0, 40))]
    morning = pd.concat([RECORD[:801], *ahead])
    beside, alone = model.predict(morning), model.predict(morning, forecasts=None)
    np.testing.assert_allclose(beside["q95"] - beside["q05"], alone["q95"] - alone["q05"], rtol=0.1)


def test_a_share_of_test_is_a_share_of_the_archive_and_only_its_mornings_are_scored(tmp_path):
    table = archive(RECORD, "flow", biased, start=700)
    table = table[~table["issued"].between(RECORD.index[860], RECORD.index[879])]
    keys = QUICK | {"data.forecasts": saved(table, tmp_path / "a"), "horizon": 5}
    result = th.train(data=RECORD, overrides=keys)
    origins = result.forecaster.hindcast()["origin"].unique()
    assert list(origins) == [*RECORD.index[834:860], *RECORD.index[880:899]]
    assert "the outside forecast" in (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("workflow", "keys"),
    [
        ("backtest", {"backtest.folds": 2}),
        ("compare", {"compare.models": {"a": {"data.lags": 2}}}),
        ("tune", {"tune.trials": 2, "tune.finalists": 1}),
    ],
)
@pytest.mark.slow
def test_the_other_commands_score_the_issued_forecasts(workflow, keys, tmp_path):
    keys = QUICK | keys | {"data.forecasts": saved(both(), tmp_path / "a")}
    result = getattr(th, workflow)(data=RECORD, overrides=keys)
    assert "forecasts of precip that were issued" in (result.folder / "report.html").read_text(encoding="utf-8")
