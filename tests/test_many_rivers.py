import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, TorchHydroError

QUICK = ["data.target=flow", "data.inputs=[rain]", "training.epochs=6"]


@pytest.fixture(scope="module")
def rivers(river):
    return {"001": river(seed=1), "002": river(seed=2) * [1000, 1], "003": river(seed=3)[60:]}


@pytest.fixture(scope="module")
def pooled(rivers):
    return Forecaster(None, QUICK).fit(rivers)


def write_folder(rivers):
    Path("rivers").mkdir()
    for name, record in rivers.items():
        record.to_csv(f"rivers/{name}.csv")


def squared_error(table):
    return ((table["predicted"] - table["observed"]) ** 2).mean()


def test_a_folder_and_a_long_table_give_the_same_run(cli, rivers):
    write_folder(rivers)
    pd.concat(rivers, names=["station"]).to_csv("long.csv")
    assert "median of 3 rivers" in cli("train", *QUICK, "data.path=rivers", "out=folder").out
    cli("train", *QUICK, "data.path=long.csv", "out=long")
    assert Path("folder/predictions.csv").read_text() == Path("long/predictions.csv").read_text()

    test = json.loads(Path("folder/metrics.json").read_text())["test"]
    skills = [test["by_series"][name]["model"]["skill"] for name in rivers]
    assert min(skills) > 0.3
    assert test["model"]["skill"] == np.median(skills)
    assert pd.read_csv("folder/predictions.csv").groupby("series")["time"].min().nunique() == 1


def test_one_river_of_a_pooled_model_is_forecast_by_name(pooled, rivers):
    together = pooled.predict(rivers).set_index("series")["predicted"]
    assert pooled.predict(rivers["002"], series="002")["predicted"][0] == pytest.approx(together["002"], rel=1e-5)
    with pytest.raises(TorchHydroError, match="no river 'river'"):
        pooled.predict(rivers["002"])


@pytest.mark.parametrize("head", ["linear", "ets"])
def test_solved_heads_are_fitted_river_by_river(rivers, head):
    settings = {"model.head": head, "data.target": "flow", "split": {"validation": "2000-11-01", "test": "2001-01-01"}}
    together = Forecaster(None, settings).fit(rivers).hindcast(rivers).query("series == '002'")
    alone = Forecaster(None, settings).fit(rivers["002"]).hindcast(rivers["002"])
    np.testing.assert_allclose(together["predicted"], alone["predicted"], rtol=1e-4)


def test_a_river_with_no_training_rows_is_left_out_with_a_note(rivers, river, caplog):
    late = rivers | {"late": river()[400:]}
    assert set(Forecaster(None, ["model.head=linear"]).fit(late).hindcast(late)["series"]) == set(rivers)
    assert "late is left out" in caplog.text


def test_fine_tuning_beats_starting_afresh_on_a_short_record(pooled, river, rivers, tmp_path):
    pooled.save(tmp_path / "pooled")
    short = river(days=160, seed=7, start="2010-01-01")
    start = f"training.start_from={tmp_path / 'pooled'}"
    Forecaster(None, [start, "training.epochs=2"]).fit(short).save(tmp_path / "tuned")
    fresh = Forecaster(None, [*QUICK, "training.epochs=2"]).fit(short)
    assert squared_error(Forecaster.load(tmp_path / "tuned").hindcast(short)) < 0.7 * squared_error(
        fresh.hindcast(short)
    )
    with pytest.raises(TorchHydroError, match="inside this test period of 001"):
        Forecaster(None, [start, "split.test=0.5"]).fit(rivers)


@pytest.mark.slow
def test_two_ddp_processes_write_one_run_with_every_test_row_once(cli, rivers, pooled):
    write_folder(rivers)
    words = [*QUICK, "data.path=rivers", "training.devices=2", "training.accelerator=cpu"]
    done = subprocess.run(
        [sys.executable, "-m", "torchhydro", "train", *words], capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Saved in") == 1
    assert [entry.name for entry in Path("runs").iterdir()] == ["rivers"]
    table = pd.read_csv("runs/rivers/predictions.csv", dtype={"series": str}, parse_dates=["time"])
    alone = pooled.hindcast(rivers)
    assert table[["series", "time"]].to_numpy().tolist() == alone[["series", "time"]].to_numpy().tolist()
    assert squared_error(table) != pytest.approx(squared_error(alone))
    assert squared_error(table) < squared_error(alone.assign(predicted=alone["persistence"]))


def test_rivers_whose_files_name_the_flow_differently_are_pooled(cli, rivers):
    write_folder({name: record.rename(columns={"flow": f"5{name}_00060_00003"}) for name, record in rivers.items()})
    assert cli("train", "data.path=rivers", "model.head=linear", "out=run").out.startswith("flow")
    assert cli("predict", "run", "--data", "rivers/001.csv", "rivers/003.csv").out.count("\n") == 3
    rivers["001"].rename(columns={"flow": "stage"}).to_csv("rivers/004.csv")
    assert "only flow or only stage" in cli("train", "data.path=rivers", "model.head=linear").err


@pytest.mark.parametrize(
    "word", ["horizon=3", "model.head=lstm", "data.known_ahead=true", "data.inputs=[{name: rain, known_ahead: true}]"]
)
def test_fine_tuning_never_overrules_a_setting_silently(pooled, river, tmp_path, word):
    pooled.save(tmp_path / "pooled")
    with pytest.raises(TorchHydroError, match="differs from the model to fine-tune"):
        Forecaster(None, [f"training.start_from={tmp_path / 'pooled'}", word]).fit(river())


def test_what_an_ancestor_learnt_is_never_tested_on(pooled, river, rivers, tmp_path):
    pooled.save(tmp_path / "first")
    start = ["training.epochs=1", f"training.start_from={tmp_path / 'first'}"]
    Forecaster(None, start).fit(river(start="1990-01-01")).save(tmp_path / "second")
    with pytest.raises(TorchHydroError, match="inside this test period of 001"):
        Forecaster(None, [f"training.start_from={tmp_path / 'second'}", "split.test=0.5"]).fit(rivers)


@pytest.mark.parametrize(("rivers", "days", "levels"), [(1, 400, 1), (1, 5000, 3), (12, 5000, 6), (60, 200, 3)])
def test_the_default_filters_grow_with_the_data(river, rivers, days, levels):
    records = {f"r{seed}": river(days, seed) for seed in range(rivers)}
    config = Forecaster(None, {"data.target": "flow", "model.head": "linear"}).fit(records).config
    assert config.model.layers[0].settings["levels"] == levels
