import json

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster

SETTINGS = ["data.path=river.csv", "data.target=flow", "model.head=linear"]


@pytest.fixture
def backtest(cli, tmp_path, monkeypatch):
    def run(frame, *settings, report=False):
        frame.to_csv(tmp_path / "river.csv")
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr("torchhydro.workflows.backtest.write_report", lambda folder: None)
            outcome = cli("backtest", *SETTINGS, "out=out", "overwrite=true", *settings)
        assert outcome.code == 0, outcome.err
        rows = pd.read_csv(tmp_path / "out/predictions.csv", parse_dates=["origin", "time"])
        return rows, json.loads((tmp_path / "out/metrics.json").read_text()), outcome.out

    return run


@pytest.mark.parametrize(
    ("step", "settings", "folds"),
    [("D", [], 5), ("MS", ["backtest.every=50"], 3), ("h", ["backtest.folds=1", "split.validation=0"], 1)],
)
def test_the_folds_hold_each_row_of_an_ordinary_run_once(backtest, river, step, settings, folds):
    rows, metrics, _ = backtest(river(freq=step), "horizon=3", *settings)
    once = Forecaster(None, [*SETTINGS, "horizon=3", *settings]).fit().hindcast()
    key = ["origin", "time", "lead"]
    assert rows[key].to_numpy().tolist() == once[key].to_numpy().tolist()
    first = rows["fold"] == 1
    np.testing.assert_allclose(rows["predicted"][first], once["predicted"][first], rtol=1e-6)
    assert (rows["predicted"][~first] - once["predicted"][~first]).abs().gt(1e-6).all()
    assert len(metrics["folds"]) == folds
    assert sum(fold["test"]["model"]["n"] for fold in metrics["folds"]) == metrics["test"]["model"]["n"] == len(rows)


@pytest.mark.parametrize("cut", [400, 401, 437])
def test_no_forecast_depends_on_anything_after_its_origin(backtest, river, cut):
    settings = ["horizon=3", "data.inputs=rain", "model.layers=[dwt]", "model.window=32"]
    frame = river()
    before, *_ = backtest(frame, *settings)
    frame.iloc[cut:] = 5 * river(seed=1).iloc[cut:]
    after, *_ = backtest(frame, *settings)
    known, columns = before["origin"] < frame.index[cut], ["predicted", "q05", "q95"]
    pd.testing.assert_frame_equal(before.loc[known, columns], after.loc[known, columns], rtol=1e-9)
    assert (before["predicted"] != after["predicted"])[~known].mean() > 0.9


def test_a_sliding_history_forgets_older_rows(backtest, river):
    frame = river()
    before, *_ = backtest(frame, "backtest.history=300")
    frame.iloc[75:100] *= 3
    after, *_ = backtest(frame, "backtest.history=300")
    changed = (before["predicted"] != after["predicted"]).groupby(before["fold"]).any()
    assert changed.tolist() == [True, False, False, False, False]


def test_scores_are_those_of_the_rows_and_a_fold_in_a_gap_loses_no_other(backtest, river, tmp_path):
    frame = river()
    frame.iloc[395:430] = np.nan
    rows, metrics, out = backtest(frame, report=True)
    assert [fold["error"] is None for fold in metrics["folds"]] == [True, False, True, True, True]
    assert "Fold 2 is left out" in out
    last = rows[rows["fold"] == 5]
    errors = {"model": last["predicted"], "persistence": frame["flow"][last["origin"]].to_numpy()}
    for name, forecast in errors.items():
        assert metrics["folds"][4]["test"][name]["mae"] == pytest.approx((forecast - last["observed"]).abs().mean())
    assert (tmp_path / "out/report.html").is_file()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["protocol=whole_series"], "torchhydro audit"),
        (["backtest.folds=3", "backtest.every=10"], "not both"),
        (["backtest.folds=1000"], "more than the"),
        (["backtest.history=20"], "nothing for training"),
        (["training.devices=2"], "one device"),
        (["model.window=5000"], "Every fold failed"),
    ],
)
def test_a_backtest_that_cannot_be_made_leaves_nothing(cli, tmp_path, settings, message):
    outcome = cli("backtest", "model.head=linear", "out=out", *settings)
    assert outcome.code == 1
    assert message in outcome.err
    assert list(tmp_path.iterdir()) == []
