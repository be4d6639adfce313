"""Floods and droughts: the scores against values worked out another way, and the page against the scores."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.metrics import brier_score_loss, confusion_matrix, jaccard_score

from torchhydro import Forecaster
from torchhydro.cli import main
from torchhydro.evaluation.extremes import Level, choose_levels, reliability, separate_peaks, verify_extremes
from torchhydro.evaluation.scores import CRPS_LEVELS, crps, flow_classes
from torchhydro.report.extreme_blocks import given_levels

WEATHER = ["model.head=linear", "data.inputs=[rain]", "data.known_ahead=true", "horizon=3"]


def test_crps_is_the_energy_form_and_near_the_exact_value_for_a_normal_forecast():
    random = np.random.default_rng(0)
    observed, members = random.normal(size=2000), random.lognormal(size=(2000, 7))
    spread = np.abs(members[:, :, None] - members[:, None]).mean(axis=(1, 2))
    np.testing.assert_allclose(crps(observed, members), np.abs(members - observed[:, None]).mean(1) - spread / 2)
    exact = observed * (2 * norm.cdf(observed) - 1) + 2 * norm.pdf(observed) - 1 / np.sqrt(np.pi)
    assert crps(observed, np.tile(norm.ppf(CRPS_LEVELS), (2000, 1))).mean() == pytest.approx(exact.mean(), rel=0.005)


def test_true_chances_lie_on_the_diagonal_and_timid_ones_above_it():
    random = np.random.default_rng(0)
    chances = random.random(20_000)
    came = random.random(20_000) < chances
    true, timid = (reliability(came, chances * factor)["reliability"] for factor in (1, 0.5))
    np.testing.assert_allclose(true["came"], true["chance"], atol=0.02)
    np.testing.assert_allclose(timid["came"], np.multiply(timid["chance"], 2), atol=0.02)
    assert reliability(came, chances)["brier_skill"] == pytest.approx(1 / 3, abs=0.02)
    assert reliability(came & False, chances)["brier_skill"] is None


def test_levels_are_the_users_or_the_records_and_a_dry_river_is_in_drought():
    record = pd.Series([*range(1, 201), np.nan])
    assert [level.value for level in choose_levels(record)] == [190, 198, 20]
    assert choose_levels(record, [150, 90])[:-1] == [Level(90, "flood"), Level(150, "flood")]
    assert choose_levels(record * (record > 100))[-1].reached(np.array([0, 1])).tolist() == [True, False]
    assert given_levels({3439000: 900, "b": [1, 2]}, ["03439000", "b", "c"]) == {
        "03439000": [900],
        "b": [1, 2],
        "c": [],
    }


def test_low_flow_is_the_lowest_tenth_however_skewed_the_river():
    flow = np.random.default_rng(0).lognormal(sigma=2, size=1000)
    assert set(flow[flow_classes(flow, None) == "low"]) == set(np.sort(flow)[:100])


def test_a_flood_has_one_peak():
    values = np.ones(80)
    values[0:2] = [50, 20]  # the period starts in a recession
    values[10:15] = [20, 40, 30, 35, 10]  # a shoulder
    values[20:23] = [30, 28, 30]  # equal tops
    values[30:33] = [25, 5, 20]  # two floods
    values[40:45] = [9, np.nan, np.nan, 12, 3]
    values[-3:] = [10, 60, 55]  # it ends in one
    assert separate_peaks(values)[0].tolist() == [11, 20, 30, 32, 43, 78]
    assert not len(separate_peaks(np.zeros(9))[0])


@pytest.mark.parametrize("step", ["D", "15min", "MS"])
def test_a_forecast_that_follows_the_river_at_half_its_height_is_a_lead_late(step):
    flow = pd.Series(2.0, pd.date_range("2000", periods=90, freq=step))
    flow.iloc[[20, 21, 60, 61]] = [40, 10, 100, 30]
    leads = [pd.DataFrame({"lead": lead, "observed": flow, "predicted": flow.shift(lead) / 2}) for lead in (1, 3)]
    rows = pd.concat(leads).dropna().drop(flow.index[[22, 40, 41]]).rename_axis("time").reset_index()
    first, second = verify_extremes(rows, [])["peaks"]
    assert (first["time"], first["observed"]) == (flow.index[60].isoformat(), 100)
    assert first["by_lead"] == {str(lead): {"predicted": 1, "peak": 50, "steps_late": lead} for lead in (1, 3)}
    assert second["by_lead"]["3"]["steps_late"] == 3, "a step that was not scored still takes time"


@pytest.fixture(scope="module")
def run(tmp_path_factory, river):
    root = tmp_path_factory.mktemp("weather")
    river(800).to_csv(root / "creek.csv")
    assert main(["train", f"data.path={root / 'creek.csv'}", *WEATHER, "flood_levels=[25]", f"out={root / 'run'}"]) == 0
    return root / "run"


@pytest.fixture(scope="module")
def metrics(run):
    return json.loads((run / "metrics.json").read_bytes())


def test_a_runs_counts_and_brier_scores_are_scikit_learns(run, metrics, page, river):
    flood, drought = metrics["extremes"]["creek"]["levels"]
    assert (flood["value"], drought["value"]) == (25, np.sort(river(800)["flow"][:600])[59])
    rows = Forecaster.load(run).hindcast(above=[25, drought["value"]]).query("lead == 2")
    for level, sign, name in ((flood, True, "above 25"), (drought, False, "or less (Q90)")):
        came, warned = ((rows[column] > level["value"]) == sign for column in ("observed", "predicted"))
        (_, false_alarms), (misses, hits) = confusion_matrix(came, warned)
        found, above = level["by_lead"]["2"], rows[f"p_above_{level['value']:.12g}"]
        assert hits and found["csi"] == pytest.approx(jaccard_score(came, warned))
        assert found["brier"] == pytest.approx(brier_score_loss(came, above if sign else 1 - above))
        assert f"{name} {hits} {misses} {false_alarms} " in page(run).text
    line, classes = page(run).mark("reliability", "above 25", lead="2"), flood["by_lead"]["2"]["reliability"]
    assert line["y"][0] == pytest.approx(100 * classes["came"][0], abs=0.01)


def test_a_runs_crps_and_coverage_follow_from_its_quantiles(run, metrics, page):
    levels = np.arange(1, 100) / 100
    rows = Forecaster.load(run).hindcast(quantiles=levels.tolist()).query("lead == 3")
    excess = rows[["observed"]].to_numpy() - rows.filter(regex="^q").to_numpy()
    found = metrics["test"]["by_lead"]["3"]
    assert found["crps"] == pytest.approx(2 * np.maximum(levels * excess, (levels - 1) * excess).mean(), rel=0.03)
    top = rows.nlargest(20, "predicted")
    held = top["observed"].between(top["q05"], top["q95"]).mean()
    assert found["interval"]["coverage_highest"] == held
    assert page(run).mark("coverage", "the highest tenth")["y"][2] == pytest.approx(100 * held)
    assert list(pd.read_csv(run / "predictions.csv").columns[5:]) == ["predicted", "q05", "q95"]


def test_the_page_hangs_the_rain_and_shows_the_forecasts_before_the_largest_flood(run, page, river):
    report, test = page(run), river(800)[600:]
    rain = report.mark("hydrograph", "rain", lead="1")
    assert list(pd.to_datetime(rain["x"], unit="s")) == list(test.index[test["rain"] > 0])
    np.testing.assert_allclose(rain["y"], test["rain"][test["rain"] > 0], rtol=1e-4)

    top, rows = test["flow"].idxmax(), pd.read_csv(run / "predictions.csv", parse_dates=["origin"])
    assert report.chart("flood_1")["title"] == f"Peak of {top:%Y-%m-%d}"
    for days in (1, 2, 3):
        origin = top - pd.Timedelta(days=days)
        expected = [test["flow"][origin], *rows.loc[rows["origin"] == origin, "predicted"]]
        np.testing.assert_allclose(report.mark("flood_1", f"{days} day")["y"], expected, rtol=1e-4)


def test_a_run_with_weather_ahead_leads_with_its_last_forecast_and_owns_up(run, metrics, page):
    text = page(run).text
    top = text[: text.index("Next forecast")]
    assert "Last forecast in the record, for 2002-03-10" in top
    assert "The next needs rain ahead" in top
    assert "assume perfect weather forecasts" in top
    assert "None" not in top
    assert metrics["known_ahead"] == ["rain"]


def test_many_rivers_have_their_own_levels_and_a_strangers_are_remarked(cli, river, tmp_path):
    (tmp_path / "rivers").mkdir()
    for seed, name in enumerate(["007", "b"]):
        river(200, seed).to_csv(tmp_path / "rivers" / f"{name}.csv")
    percentiles = f"quantiles={(np.arange(1, 100) / 100).tolist()}"
    outcome = cli("train", "data.path=rivers", *WEATHER, "flood_levels={7: 30, c: 5}", percentiles, "out=run")
    assert "no river of this run" in outcome.err
    assert "it is not in the data" not in outcome.err
    assert "perfect weather" in outcome.out
    found = json.loads((tmp_path / "run" / "metrics.json").read_bytes())["extremes"]
    assert [level["exceeded"] for level in found["b"]["levels"]] == [0.05, 0.01, 0.9]
    assert found["007"]["levels"][0]["value"] == 30


def test_a_backtest_is_verified_from_its_forecasts_alone(results, page):
    rows = pd.read_csv(results("backtest") / "predictions.csv")
    level = np.quantile(rows["observed"], 0.95, method="inverted_cdf")
    (_, false_alarms), (misses, hits) = confusion_matrix(rows["observed"] > level, rows["predicted"] > level)
    assert f"(Q5) {hits} {misses} {false_alarms} " in page(results("backtest")).text
