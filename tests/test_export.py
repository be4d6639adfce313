import json
import subprocess
import sys
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

from torchhydro import Forecaster
from torchhydro.cli import main
from torchhydro.export.program import _LAYERS

# All that a user of the file writes. Importing our package, or ptwt, fails.
USER = """
import json, sys
sys.modules["torchhydro"] = sys.modules["ptwt"] = None
import torch

answers = []
for path, calls in json.load(sys.stdin):
    forecast = torch.export.load(path).module()
    for call in calls:
        values = torch.tensor(call.pop("values"), dtype=torch.float64)
        result = forecast(values, **{name: torch.tensor(numbers) for name, numbers in call.items()})
        answers.append({name: tensor.tolist() for name, tensor in result.items()})
json.dump(answers, sys.stdout)
"""
QUICK = {"training.epochs": 1, "training.refit": False}
OTHER_LAYERS = [
    {"type": "learnable_ssa", "window": 6, "rank": 2, "keep": ["signal"]},
    {"type": "denoise", "levels": 1, "rule": "learnable"},
    {"type": "ssa", "window": 8, "rank": 3},
    *({"type": kind, "wavelet": "haar", "levels": 1} for kind in ("dwt", "modwt_mra", "atrous", "learnable_wavelet")),
    {"type": "ebayes", "components": [0], "weight": 0.5},
]


def call(described, records, rows):
    """The inputs for each (river, origin), from the description in the file alone."""
    times = pd.DatetimeIndex([records[name].index[at] for name, at in rows])
    known = {
        "day_of_year": times.day_of_year.tolist(),
        "minute_of_day": (60 * times.hour + times.minute).tolist(),
        "river": [described["rivers"].index(name) for name, _ in rows],
    }
    values = [
        [
            records[name][column["name"]].iloc[: at + 1 + column["ahead"]].iloc[-described["steps"] :].tolist()
            for column in described["columns"]
        ]
        for name, at in rows
    ]
    return {"values": values} | {key: known[key] for key in described["keywords"]}


def description(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(next(name for name in archive.namelist() if name.endswith("inputs.json"))))


@pytest.fixture(scope="module")
def exported(tmp_path_factory, river):
    """Exports a case once. Gives its forecaster, its records, the rows asked for with their answers, and its file."""
    root = tmp_path_factory.mktemp("export")
    hourly = {name: river(400, seed, freq="h") * size for seed, (name, size) in enumerate({"a": 1, "b": 300}.items())}
    hourly["a"]["flow"] = (hourly["a"]["flow"] - 9).clip(lower=0)
    hourly["a"].iloc[305, 0] = -500  # a reading so far below zero that its forecast must be clipped
    hourly["b"].iloc[[348, 349, *range(370, 376)], 0] = np.nan
    stage = (river(300) - 15).rename(columns={"flow": "stage"})
    ahead = {"data.inputs": [{"name": "rain", "known_ahead": True}], "horizon": 3, "quantiles": [0.05, 0.5, 0.9]}
    lstm = {"model.head": "lstm", "model.layers": OTHER_LAYERS, "model.window": 32, "model.output": "level"}
    cases = {
        "default": (hourly, ahead | {"model.layers.0.levels": 2}),
        "lstm": ({"c": stage}, lstm | {"model.combine": "each", "quantiles": [], "model.season": False}),
    }
    asked = {
        "default": [[("a", at) for at in range(300, 306)] + [("b", 349), ("b", 351)], [("b", 396)], [("b", 375)]],
        "lstm": [[("c", 299)], [("c", at) for at in range(200, 205)]],
    }

    @cache
    def export(case):
        records, settings = cases[case]
        forecaster = Forecaster(None, QUICK | settings).fit(records)
        forecaster.save(root / case)
        assert main(["export", str(root / case)]) == 0
        path = root / case / "model.pt2"
        jobs = [[str(path), [call(description(path), records, rows) for rows in asked[case]]]]
        process = subprocess.run(
            [sys.executable, "-c", USER], input=json.dumps(jobs), capture_output=True, text=True, cwd=root
        )
        assert process.returncode == 0, process.stderr
        return forecaster, records, list(zip(asked[case], json.loads(process.stdout), strict=True)), path

    return export


@pytest.mark.parametrize("case", ["default", pytest.param("lstm", marks=pytest.mark.slow)])
def test_the_file_alone_gives_the_forecasts_of_predict(exported, case):
    forecaster, records, calls, _ = exported(case)
    for rows, answer in calls[:2]:
        for row, (name, at) in enumerate(rows):
            expected = forecaster.predict({name: records[name]}, origin=records[name].index[at])
            assert list(answer) == list(expected.loc[:, "predicted":])
            for column, values in answer.items():
                size = records[name].iloc[:, 0].std()
                np.testing.assert_allclose(values[row], expected[column], rtol=1e-5, atol=1e-5 * size)


@pytest.mark.slow
def test_the_cases_reach_clipping_negative_stage_and_every_layer(exported):
    assert np.min(exported("default")[2][0][1]["predicted"]) == 0
    assert np.min(exported("lstm")[2][1][1]["predicted"]) < 0
    assert {layer.type for case in ("default", "lstm") for layer in exported(case)[0].config.model.layers} == {*_LAYERS}


def test_a_gap_that_predict_refuses_gives_nan(exported):
    forecaster, records, calls, _ = exported("default")
    with pytest.raises(ValueError, match="lacks"):
        forecaster.predict({"b": records["b"]}, origin=records["b"].index[375])
    assert np.isnan(list(calls[2][1].values())).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "add --overwrite"), (["--out", "model.onnx"], ".pt2"), (["--out", "absent/model.pt2"], "no folder")],
)
def test_nothing_is_replaced_or_misnamed(exported, cli, arguments, message):
    path = exported("default")[3]
    before = path.read_bytes()
    outcome = cli("export", path.parent, *arguments)
    assert (outcome.code, path.read_bytes()) == (1, before)
    assert message in outcome.err


def test_a_linear_model_is_exported_and_leaves_with_its_run(river, cli, tmp_path):
    record = river(200)
    forecaster = Forecaster(
        None, {"model.head": "linear", "model.layers": [], "model.season": False, "quantiles": []}
    ).fit(record)
    forecaster.save("run")
    assert "float64 (batch, 1, 7)" in cli("export", "run").out
    answer = torch.export.load(tmp_path / "run" / "model.pt2").module()(
        torch.tensor([[record["flow"].tolist()[-7:]]], dtype=torch.float64)
    )
    assert answer["predicted"].item() == pytest.approx(forecaster.predict(record)["predicted"].item(), rel=1e-9)
    assert b"export.py" not in (tmp_path / "run" / "model.pt2").read_bytes(), "no path of this machine"
    forecaster.save("run", overwrite=True)
    assert not (tmp_path / "run" / "model.pt2").exists()


@pytest.mark.parametrize(
    ("settings", "rivers", "why"),
    [
        ({"model.head": "persistence"}, 1, "persistence runs through the whole record"),
        ({"model.head": "svr"}, 1, "svr is not a neural network"),
        ({"model.layers": [{"type": "vmd", "modes": 2, "sweeps": 2}], "model.window": 16}, 1, "vmd iterates"),
        ({"protocol": "whole_series"}, 1, "protocol=causal"),
        ({}, 2, "separate model for each river"),
    ],
)
def test_other_models_say_why_not(river, cli, tmp_path, settings, rivers, why):
    records = {f"river{seed}": river(200, seed) for seed in range(rivers)}
    Forecaster(None, {"model.head": "linear"} | settings).fit(records).save("run")
    outcome = cli("export", "run")
    assert outcome.code == 1
    assert why in outcome.err
    assert not list(tmp_path.glob("run/*.pt2"))
