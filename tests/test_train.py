import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchhydro import Forecaster, TorchHydroError
from torchhydro.report.details import learnt_quantities
from torchhydro.training.module import ForecastModule
from torchhydro.training.options import TrainerOptions

LINEAR = ["data.path=creek.csv", "data.target=flow", "model.head=linear", "out=run"]
NEURAL = ["data.path=creek.csv", "data.target=flow", "data.inputs=[rain]", "training.epochs=4"]


@pytest.fixture(autouse=True)
def creek(river, tmp_path):
    river().to_csv(tmp_path / "creek.csv")


def events(folder):
    return EventAccumulator(str(Path(folder) / "tensorboard")).Reload()


@pytest.mark.pictures
def test_the_example_beats_persistence_and_fills_the_run_folder(cli):
    outcome = cli("train", "training.epochs=8")
    assert (outcome.code, outcome.err) == (0, "")
    assert all(
        word in outcome.out
        for word in ("NSE", "KGE", "RMSE", "MAE", "skill", "AR", "with cootes_store", "Next forecast")
    )
    run = Path("runs/shenandoah")
    assert [entry.name for entry in run.parent.iterdir()] == ["shenandoah"]
    assert {"config.yaml", "model.json", "model.safetensors", "report.html"} <= {entry.name for entry in run.iterdir()}
    assert not list(run.glob("*.ckpt"))

    table = pd.read_csv(run / "predictions.csv")
    assert list(table) == ["series", "origin", "time", "lead", "observed", "predicted", "q05", "q95"]
    error, naive = (table["predicted"] - table["observed"])[1:], table["observed"].diff()[1:]
    skill = json.loads((run / "metrics.json").read_text())["test"]["model"]["skill"]
    assert skill == pytest.approx(1 - (error**2).sum() / (naive**2).sum(), abs=1e-3)
    assert skill > 0.2

    tags = events(run).Tags()
    assert {"loss/training", "loss/validation", "test/nse", "validation/skill"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"hydrograph", "components", "validation/hydrograph"}
    assert "weights/heads.0.weights.0" in tags["histograms"]
    assert events(run).PluginTagToContent("hparams")


@pytest.mark.parametrize(("pretrained", "days"), [("false", 100), ("true", 800)])
def test_predict_on_a_cut_record_repeats_predictions_csv_without_lightning(cli, river, pretrained, days):
    cli("train", *NEURAL, "horizon=2", f"pretrained={pretrained}", "out=run")
    river()[:"2001-04-01"].tail(days).to_csv("latest.csv")
    Path("creek.csv").unlink()
    script = (
        "import sys; from torchhydro.cli import main; main(['predict', 'run', '--data', 'latest.csv']);"
        "from torchhydro import Forecaster; Forecaster.pretrained().predict('latest.csv');"
        "assert not {'pytorch_lightning', 'numba', 'scipy', 'matplotlib', 'sympy', 'rich'} & set(sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    scored = pd.read_csv("run/predictions.csv").query("origin == '2001-04-01'").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output)), scored.assign(observed=np.nan), rtol=1e-5)


def test_a_seed_or_a_saved_config_repeats_a_run(cli):
    cli("train", *NEURAL, "out=first")
    cli("train", "first/config.yaml", "out=again")
    cli("train", *NEURAL, "out=other", "seed=1")
    first, again, other = (Path(run, "predictions.csv").read_text() for run in ("first", "again", "other"))
    assert first == again != other


@pytest.mark.parametrize("interrupted_at", [3, 6])
def test_an_interrupted_run_resumes_to_the_same_result(cli, monkeypatch, interrupted_at):
    started = []
    start_epoch = ForecastModule.on_train_epoch_start

    def counted(module):
        started.append(module.current_epoch)
        if len(started) == interrupted_at:
            raise KeyboardInterrupt
        start_epoch(module)

    cli("train", *NEURAL, "out=whole")
    monkeypatch.setattr(ForecastModule, "on_train_epoch_start", counted)
    assert cli("train", *NEURAL, "out=run").code == 130
    assert not Path("run").exists()
    assert "Resuming" in cli("train", *NEURAL, "out=run").err
    assert len(started) == 4 + 4 + 1
    assert Path("run/predictions.csv").read_text() == Path("whole/predictions.csv").read_text()


def test_a_fit_that_stopped_early_takes_no_more_epochs_when_it_resumes(cli, monkeypatch):
    command = ["train", *NEURAL, "pretrained=false", "training.epochs=60", "training.patience=1"]
    command += ["training.learning_rate=0.1"]
    started, interruptions, start_epoch = [], [], ForecastModule.on_train_epoch_start

    def counted(module):
        if module.stage == "refit" and interruptions:
            raise interruptions.pop()
        started.append((module.stage, module.current_epoch))
        start_epoch(module)

    monkeypatch.setattr(ForecastModule, "on_train_epoch_start", counted)
    cli(*command, "out=whole")
    unbroken = list(started)
    interruptions.append(KeyboardInterrupt)
    assert [cli(*command, "out=run").code for _ in range(2)] == [130, 0]
    assert started == 2 * unbroken and len(unbroken) < 60
    assert Path("run/predictions.csv").read_text() == Path("whole/predictions.csv").read_text()


def test_training_stops_early_and_frozen_layers_run_once(river, monkeypatch):
    from torchhydro.layers import SSA
    from torchhydro.training.fit import fit
    from torchhydro.training.prepared import load_training_data

    calls, losses, forward = [], [], SSA.forward
    monkeypatch.setattr(SSA, "forward", lambda layer, x: calls.append(len(x)) or forward(layer, x))
    settings = {"model.layers": [{"type": "ssa", "window": 5, "rank": 2}], "model.window": 16, "training.patience": 2}
    options = TrainerOptions(on_epoch=lambda epoch, loss: losses.append(loss))
    fit(*load_training_data(Forecaster(None, settings).config, river(seed=9)), options)
    assert len(losses) < 60
    assert losses[-3] < min(losses[:-3], default=np.inf) and min(losses[-2:]) > 0.999 * losses[-3]
    assert sum(calls) <= 500


@pytest.mark.pictures
def test_learnable_layers_move_show_in_tensorboard_and_reload(cli):
    layers = "[{type: denoise, levels: 2, rule: learnable}, {type: learnable_wavelet, wavelet: d4, levels: 2}]"
    assert cli("train", *NEURAL, f"model.layers={layers}", "model.window=32", "split.validation=0", "out=run").code == 0
    loaded = Forecaster.load("run")
    learnt = [
        (entry["values"][name], entry["start"][name])
        for entry in learnt_quantities(loaded._model.local)
        for name in entry["values"]
    ]
    assert len(learnt) >= 4
    for values, start in learnt:
        assert not np.allclose(values, start, atol=1e-4)
    for layer in ("Denoise", "LearnableWavelet"):
        assert len({picture.encoded_image_string for picture in events("run").Images(f"layers/flow/{layer}")}) > 1
    scored = pd.read_csv("run/predictions.csv")
    np.testing.assert_allclose(loaded.hindcast()["predicted"], scored["predicted"], rtol=1e-6)


def test_a_run_is_replaced_only_when_asked_and_added_files_stay(cli):
    cli("train", *LINEAR)
    before = Path("run/predictions.csv").read_text()
    Path("run/notes.txt").write_text("mine")
    assert "overwrite=true" in cli("train", *LINEAR, "horizon=2").err
    assert cli("train", *LINEAR, "overwrite=true", "model.window=900").code == 1
    assert Path("run/predictions.csv").read_text() == before
    assert cli("train", *LINEAR, "horizon=2", "overwrite=true").code == 0
    assert Path("run/predictions.csv").read_text() != before
    assert Path("run/notes.txt").read_text() == "mine"
    assert sorted(entry.name for entry in Path().iterdir()) == ["creek.csv", "run"]


@pytest.mark.parametrize("out", [".", "creek.csv", "creek.csv/run"])
def test_what_is_not_a_run_is_never_replaced(cli, out):
    assert "Choose another out" in cli("train", *LINEAR, f"out={out}", "overwrite=true").err
    assert [entry.name for entry in Path().iterdir()] == ["creek.csv"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.target=flw"], "flow, rain"),
        (["data.inputs=[flow]"], "is the target"),
        (["data.path=absent.csv"], "absent.csv"),
        (["data.path=flat.csv"], "constant at 3"),
        (["model.window=400"], "too short"),
        (["model.window=2"], "Make it"),
        (["split.test=2030-01-01"], "outside the record"),
        (["split.validation=2001-03-01", "split.test=2001-01-01"], "after the test period"),
        (["model.head=mlp", "training.learning_rate=1e30"], "loss became NaN"),
        (["model.layers=[{type: modwt, keep: [W9]}]"], "no component W9"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, river, words, message):
    river().assign(flow=3).to_csv("flat.csv")
    outcome = cli("train", *LINEAR, *words)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert message in outcome.err
    assert sorted(entry.name for entry in Path().iterdir()) == ["creek.csv", "flat.csv"]


def test_a_damaged_or_newer_run_is_refused(river, tmp_path):
    run = tmp_path / "run"
    Forecaster(None, {"model.head": "linear"}).fit(river()).save(run)
    for name, damage, message in [
        ("model.json", lambda text: text.replace(b'"format": ', b'"format": 9'), "newer torchhydro"),
        ("model.json", lambda text: text[:200], "damaged: model.json"),
        ("model.json", lambda text: b"[]", "damaged: model.json"),
        ("model.json", lambda text: text.replace(b'"linear"', b'"os.system"'), "damaged: model.json"),
        ("model.json", lambda text: text.replace(b'"horizon": 1', b'"horizon": 2'), "damaged"),
        ("model.safetensors", lambda text: text[:-1] + bytes([text[-1] ^ 1]), "damaged: model.safetensors"),
    ]:
        whole = (run / name).read_bytes()
        (run / name).write_bytes(damage(whole))
        with pytest.raises(TorchHydroError, match=message):
            Forecaster.load(run)
        (run / name).write_bytes(whole)
    with pytest.raises(TorchHydroError, match="not a finished run"):
        Forecaster.load(tmp_path)


def test_a_whole_series_run_says_so_everywhere_and_cannot_predict(cli):
    assert "look-ahead" in cli("train", *LINEAR, "protocol=whole_series").out
    for name in ("config.yaml", "metrics.json", "model.json", "predictions.csv", "report.html"):
        assert "whole_series" in Path("run", name).read_text()
    outcome = cli("predict", "run", "--data", "creek.csv")
    assert (outcome.code, "protocol=causal" in outcome.err) == (1, True)


def test_with_no_test_period_the_model_learns_to_the_last_row(cli):
    outcome = cli("train", *LINEAR, "split.test=0")
    assert "validation period" in outcome.out
    assert "2001-05-15" in outcome.out
    assert pd.read_csv("run/predictions.csv").empty


def test_a_river_name_stays_text_in_csv(cli, river):
    river().to_csv("=SUM(1).csv")
    cli("train", *LINEAR, "data.path==SUM(1).csv")
    assert not pd.read_csv("run/predictions.csv")["series"][0].startswith("=")


def test_a_saved_config_does_not_carry_permission_to_overwrite(cli):
    cli("train", *LINEAR, "overwrite=true")
    assert "already holds a result" in cli("train", "run/config.yaml", "horizon=2").err


def test_test_steps_lost_to_a_dead_input_are_counted(cli, river):
    record = river()
    record.loc["2001-02-01":, "rain"] = np.nan
    record.to_csv("creek.csv")
    assert "26 of 125 in creek (gaps in 'rain')" in cli("train", *LINEAR, "data.inputs=rain").err


def test_merged_details_leave_the_smooth_component_apart(river):
    layers = [{"type": "modwt", "wavelet": "d4", "levels": 2}]
    settings = {"model": {"layers": layers, "combine": "each", "merge_details": True, "head": "linear"}}
    assert Forecaster(None, settings).fit(river()).network.encoders[0].names == ["details", "V2"]


def test_a_short_record_stays_near_the_last_value_in_a_drought_it_has_not_met(river, cli, tmp_path):
    record = river(365)
    record.iloc[-90:, 0] = record["flow"].min() * 0.99 ** np.arange(90)
    record.to_csv(tmp_path / "year.csv")
    outcome = cli("train", "data.path=year.csv", "pretrained=false", "out=run")
    assert "learnt from 274 days" in outcome.err
    drought = pd.read_csv(tmp_path / "run/predictions.csv").tail(60)
    assert (drought["predicted"] - drought["observed"]).abs().max() < 0.05 * record["flow"].diff().std()


@pytest.mark.parametrize("boundary", ["periodic", "symmetric"])
def test_a_smooth_that_wraps_round_a_causal_window_is_noted(river, caplog, boundary):
    layers = [{"type": "modwt_mra", "levels": 2, "boundary": boundary}]
    Forecaster({"model.layers": layers, "model.head": "linear", "model.window": 32}).fit(river(200))
    assert ("boundary=symmetric" in caplog.text) == (boundary == "periodic")
