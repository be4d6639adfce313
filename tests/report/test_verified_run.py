"""A run with weather ahead: its flood scores against values worked out another way, and its page."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import brier_score_loss, confusion_matrix, jaccard_score

from torchhydro import Forecaster
from torchhydro.cli import main

WEATHER = ["model.head=linear", "data.inputs=[rain]", "data.known_ahead=true", "horizon=3"]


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
