"""Runs that earlier releases saved must open, whole. `scripts/save_runs.py` adds those of a new format or part."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, registry
from torchhydro.model.checkpoint import FORMAT

SAVED = Path(__file__).parent / "saved_runs"
RUNS = sorted(path.parent for path in SAVED.glob("*/*/model.json"))
FORECAST = ["predicted", "q05", "q95"]
# Opening these rewrites their config in today's terms.
UPGRADED = {"format_1-lstm", "format_2-lstm", "format_2-learnable_haar", "format_1-exact_svr", "format_2-exact_svr"}


def label(run):
    return f"{run.parent.name}-{run.name}"


@pytest.fixture
def copy(run, tmp_path):
    for name in (run.name, "rivers"):
        shutil.copytree(run.parent / name, tmp_path / name)
    shutil.copy(run.parent / "river.csv", tmp_path)
    return tmp_path / run.name


@pytest.mark.parametrize("run", RUNS, ids=label)
def test_a_saved_run_forecasts_as_it_did_and_rebuilds_its_report(run, copy, cli):
    forecaster = Forecaster.load(copy)
    data = forecaster.config.data.path
    outlook = forecaster.outlook(data)
    lowest = outlook.traces().groupby(["series", "lead"], sort=False)["value"].quantile(0.05)
    np.testing.assert_allclose(lowest, outlook.table["q05"], rtol=0.02, atol=0.1)
    for table, file in [(outlook.table, "forecast.csv"), (forecaster.hindcast(data), "predictions.csv")]:
        np.testing.assert_allclose(table[FORECAST], pd.read_csv(copy / file)[FORECAST], rtol=1e-4, atol=1e-2)
    if label(run) not in UPGRADED:
        assert Forecaster(copy / "config.yaml").config.model == forecaster.config.model
    assert cli("report", copy).code == 0
    assert "strasburg" in (copy / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("run", [run for run in RUNS if (run / "study.db").exists()], ids=label)
def test_a_saved_study_goes_on(run, copy, cli):
    settings = ["data.path=river.csv", "data.target=strasburg", "horizon=2", "training.epochs=3", "model.head=linear"]
    outcome = cli("tune", *settings, "tune.trials=4", "out=sweep")
    assert outcome.code == 0, outcome.err
    before, after = (pd.read_csv(folder / "trials.csv").sort_values("trial") for folder in (run, copy))
    assert len(after) == 4
    np.testing.assert_array_equal(after["value"][:3], before["value"])


def test_every_layer_and_head_has_a_run_and_so_has_the_current_format():
    descriptions = [json.loads((run / "model.json").read_text(encoding="utf-8")) for run in RUNS]
    models = [description["config"]["model"] for description in descriptions]
    assert FORMAT in {description["format"] for description in descriptions}
    assert {model["head"]["type"] for model in models} == set(registry.HEADS)
    assert {layer["type"] for model in models for layer in model["layers"]} == set(registry.LAYERS)
