import json
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def record(river, tmp_path):
    frame = river(days=1400)
    frame.to_csv(tmp_path / "river.csv")
    return frame


@pytest.fixture
def quick():
    return ["data.path=river.csv", "data.target=flow", "model.head=linear", "tune.trials=4", "tune.finalists=0"]


@pytest.fixture
def tune(cli, record, quick, monkeypatch):
    """Runs a small sweep. Drawing would take longer than the sweep, so it is left out."""
    monkeypatch.setattr("torchhydro.results.run_folder.write_report", lambda folder: None)
    monkeypatch.setattr("torchhydro.results.run_folder.log_run", lambda *arguments: None)
    return lambda *settings: cli("tune", *quick, *settings)


@pytest.fixture
def trials():
    return lambda folder="run": pd.read_csv(Path(folder) / "trials.csv").drop(columns="seconds")


@pytest.fixture
def summary():
    return lambda folder="run": json.loads((Path(folder) / "sweep.json").read_text())
