import json

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster
from torchhydro.report.text.audit_text import audit_verdict as verdict
from torchhydro.workflows.audit import look_ahead_share


@pytest.fixture
def audit(cli, tmp_path, monkeypatch):
    def run(frame, *settings, report=False):
        if not report:
            monkeypatch.setattr("torchhydro.workflows.audit.write_report", lambda folder: None)
        frame.to_csv(tmp_path / "river.csv")
        outcome = cli("audit", "data.path=river.csv", "data.target=flow", "model.head=linear", "out=audit", *settings)
        assert outcome.code == 0, outcome.err
        return json.loads((tmp_path / "audit/audit.json").read_text()), outcome.out

    return run


@pytest.mark.parametrize("mean", [0, 10])
def test_white_noise_can_be_forecast_only_by_looking_ahead(audit, mean):
    times = pd.date_range("2000-01-01", periods=1500, name="date")
    noise = pd.DataFrame({"flow": np.random.default_rng(0).normal(mean, 1, len(times))}, times)
    found, out = audit(noise, "model.layers=[vmd]")
    assert found["causal"]["nse"] < 0.02
    assert found["whole_series"]["nse"] > 0.7
    assert found["no_decomposition"]["nse"] < 0.02
    assert found["look_ahead"]["low"] > 0.6
    assert found["look_ahead_share"] > 0.97
    assert found["verdict"] in out


@pytest.mark.parametrize("refit", [[], ["training.refit=false"]])
def test_a_causal_filter_has_no_look_ahead_as_both_runs_learn_from_the_same_rows(audit, river, refit):
    found, _ = audit(river(), *refit)
    assert found["causal"]["nse"] == pytest.approx(found["whole_series"]["nse"], abs=1e-6)
    assert found["verdict"].startswith("There is no look-ahead")


def test_the_causal_run_is_the_one_that_train_makes(audit, river, tmp_path):
    settings = ["model.layers=[dwt]", "horizon=2"]
    audit(river(), *settings, "protocol=whole_series")
    rows = pd.read_csv(tmp_path / "audit/predictions.csv").groupby("model")
    alone = Forecaster({"data.path": "river.csv", "data.target": "flow", "model.head": "linear"}, settings).fit()
    np.testing.assert_allclose(rows.get_group("causal")["predicted"], alone.hindcast()["predicted"], rtol=1e-6)
    assert dict(rows["protocol"].first()) == {
        "causal": "causal",
        "no_decomposition": "causal",
        "whole_series": "whole_series",
    }


@pytest.mark.parametrize(
    ("whole", "causal", "plain", "phrases"),
    [
        (0.9, 0.4, 0.5, ["All of that gain is look-ahead.", "does harm"]),
        (0.9, 0.6, 0.5, ["75% of that gain is look-ahead.", "helps"]),
        (0.9, 0.51, 0.5, ["makes no clear difference"]),
        (0.53, 0.5, 0.5, ["could also be chance"]),
        (0.7, 0.8, 0.5, ["None of that gain", "helps"]),
        (0.4, 0.3, 0.5, ["gains nothing", "does harm"]),
    ],
)
def test_the_verdict_follows_the_scores(whole, causal, plain, phrases):
    found = {"whole_series": {"nse": whole}, "causal": {"nse": causal}, "no_decomposition": {"nse": plain}}
    for name, value in {
        "apparent_gain": whole - plain,
        "look_ahead": whole - causal,
        "real_gain": causal - plain,
    }.items():
        found[name] = {"nse": value, "low": value - 0.05, "high": value + 0.05}
    words = verdict(found | {"look_ahead_share": look_ahead_share(found)})
    assert [phrase for phrase in phrases if phrase not in words] == []


def test_a_river_that_ran_dry_has_no_verdict_on_look_ahead(audit, river, tmp_path):
    frame = river()
    frame.iloc[350:, 0] = 0
    found, _ = audit(frame, report=True)
    assert found["verdict"] in (tmp_path / "audit/report.html").read_text(encoding="utf-8")
    assert found["causal"]["nse"] is None
    assert "undefined" in found["verdict"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.head=ets"], "no layers"),
        (["model.head=linear", "model.window=5000"], "too short"),
        (["split.test=0"], "nothing to score"),
    ],
)
def test_an_audit_that_cannot_be_made_leaves_nothing(cli, tmp_path, settings, message):
    outcome = cli("audit", "out=audit", *settings)
    assert outcome.code == 1
    assert message in outcome.err
    assert list(tmp_path.iterdir()) == []
