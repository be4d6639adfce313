"""A user's parts, from a package on the command line and from a script."""

import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hatchling.builders.wheel import WheelBuilder

from torchhydro import registry

PACKAGE = Path(__file__).parent / "package"
MODEL = ["data.path=creek.csv", "data.target=flow", "model.layers=[trend]", "model.head=gru", "model.window=16"]
MODEL += ["training.epochs=2"]

SCRIPT = """
import pandas as pd
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger

import torchhydro as th

th.register_layer("trend", Trend)
th.register_head("gru", GRU)
record = pd.read_csv("creek.csv")
config = {"data.target": "flow", "model": {"layers": ["trend"], "head": "gru", "window": 16}, "training.epochs": 2}


class Epochs(Callback):
    seen = []

    def on_train_epoch_end(self, trainer, module):
        self.seen.append(module.stage)


model = th.Forecaster(config).fit(record, callbacks=[Epochs()], logger=CSVLogger("logs"))
assert Epochs.seen[:3] == ["fit", "fit", "refit"]
model.save("run")
assert th.Forecaster.load("run").predict(record).equals(model.predict(record))
assert len(th.tune(config, record, {"tune.trials": 2}).table) >= 2
th.backtest(config, record, {"backtest.folds": 2, "parallel.workers": 2}).table.to_csv("folds.csv")
"""


@pytest.fixture(autouse=True)
def creek(river, tmp_path):
    river(300).to_csv(tmp_path / "creek.csv")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Its wheel is unpacked on the path of this process and of those that it starts."""
    (wheel,) = WheelBuilder(str(PACKAGE)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(site), str(Path(registry.__file__).parents[1])]))
    registry._entry_points.cache_clear()
    yield site
    registry._entry_points.cache_clear()


def test_a_package_trains_tunes_on_two_workers_and_predicts_from_the_command_line(cli, installed):
    tune = [
        "tune",
        *MODEL,
        "tune.trials=4",
        "tune.finalists=1",
        "tune.space={model.layers: default, model.head.hidden: [4, 8]}",
        "out=sweep",
    ]
    other = subprocess.Popen([sys.executable, "-m", "torchhydro", *tune], stdout=subprocess.PIPE, text=True)
    trained = cli("train", *MODEL, "model.layers.0.steps=5", "out=run")
    assert "trend + gru" in trained.out, trained.err
    assert (cli(*tune).code, other.wait(200)) == (0, 0)
    assert "trend + gru" in other.stdout.read()
    assert pd.read_csv("sweep/trials.csv")["model.layers.0.steps"].nunique() > 1
    for run in ("run", "sweep"):
        predicted = pd.read_csv(io.StringIO(cli("predict", run, "--data", "creek.csv").out))
        pd.testing.assert_frame_equal(predicted, pd.read_csv(f"{run}/forecast.csv"))
    assert "Did you mean 'model.head.hidden'" in cli("train", *MODEL, "model.head.hiden=3").err
    assert "cannot be loaded from creek_parts:Missing" in cli("train", *MODEL, "model.layers=[broken]").err
    assert "not one of torchhydro's own" in cli("export", "run").err

    sys.path.remove(str(installed))
    registry._entry_points.cache_clear()
    registry.REGISTERED["layer"].clear()
    refused = cli("predict", "run", "--data", "creek.csv")
    assert (refused.code, refused.err.count("\n")) == (1, 1)
    assert "uses the layer 'trend', which is not registered" in refused.err
    assert cli("report", "run").code == 0


@pytest.mark.slow
def test_a_script_brings_its_own_parts_callback_and_logger(tmp_path):
    """It has no `if __name__` guard, and its classes are in no module that a worker could import."""
    (tmp_path / "mine.py").write_text((PACKAGE / "creek_parts.py").read_text() + SCRIPT)
    subprocess.run([sys.executable, "mine.py"], cwd=tmp_path, check=True)
    assert {"loss/training", "loss/validation"} <= set(
        pd.read_csv(tmp_path / "logs/lightning_logs/version_0/metrics.csv")
    )
    assert set(pd.read_csv(tmp_path / "folds.csv")["fold"]) == {"all", "1", "2"}
    assert "trend + gru" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
