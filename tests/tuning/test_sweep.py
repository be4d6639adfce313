import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from torchhydro import Forecaster
from torchhydro.model import features
from torchhydro.model.cache import DECOMPOSITIONS
from torchhydro.tuning import objective
from torchhydro.workflows import resuming

LAGS = "tune.space.data.lags=[1, 2, 3]"
GRID = ["tune.sampler=grid", "tune.trials=20"]


def interrupt_call(monkeypatch, owner, number):
    real, calls = owner.fit, []

    def fit(*arguments, **options):
        calls.append(None)
        if len(calls) == number:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    monkeypatch.setattr(owner, "fit", fit)
    return calls


def test_out_is_an_ordinary_run_folder(cli, record, quick, trials, summary):
    outcome = cli("tune", *quick, "tune.trials=6", "out=run")
    assert outcome.code == 0, outcome.err
    assert "6 of 6 trials" in outcome.err
    table, sweep = trials(), summary()
    assert sweep["best_trial"] == table["value"].idxmax()
    assert sum(sweep["importances"].values()) == pytest.approx(1)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["validation"]["model"]["skill"] == pytest.approx(sweep["best_value"])
    assert Path("run/report.html").stat().st_size > 1000
    assert cli("predict", "run", "--data", "river.csv").out == Path("run/forecast.csv").read_text()
    again = Forecaster("run/best.yaml").fit().hindcast()["predicted"]
    np.testing.assert_allclose(again, Forecaster.load("run").hindcast()["predicted"])
    untuned = Forecaster(None, quick).fit().config
    assert table.loc[0, "model.layers.0.levels"] == untuned.model.layers[0].settings["levels"]
    assert sorted(entry.name for entry in Path().iterdir()) == ["river.csv", "run"]

    study = optuna.load_study(study_name="torchhydro", storage="sqlite:///run/study.db")
    assert [trial.value for trial in study.trials] == pytest.approx(list(table["value"]))
    events = EventAccumulator("run/tensorboard/trials/0003").Reload()
    session = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    logged = metadata.parse_session_start_info_plugin_data(session).hparams
    assert logged["data.lags"].number_value == table.loc[3, "data.lags"]
    assert events.Scalars("validation/skill")[0].value == pytest.approx(table.loc[3, "value"])
    columns = EventAccumulator("run/tensorboard").Reload().PluginTagToContent("hparams")[metadata.EXPERIMENT_TAG]
    assert {column.name for column in metadata.parse_experiment_plugin_data(columns).hparam_infos} == set(logged)


@pytest.mark.parametrize(
    "settings",
    [
        ["tune.trials=11", "data.inputs=rain", "data.known_ahead=true", "horizon=2"],
        ["protocol=whole_series", "model.layers=[modwt_mra]", "tune.folds=2", "tune.sampler=random", "tune.trials=3"],
    ],
)
def test_the_test_period_cannot_change_the_winner(tune, record, trials, summary, settings):
    settings = [*settings, "tune.finalists=1"]
    assert tune(*settings, "out=one").code == 0
    record.iloc[1050:] = np.random.default_rng(1).uniform(0, 900, (350, 2))
    record.iloc[1050:1055] = np.nan
    record.to_csv("river.csv")
    assert tune(*settings, "out=two").code == 0
    pd.testing.assert_frame_equal(trials("one"), trials("two"), check_exact=True)
    assert summary("one")["final_round"] == summary("two")["final_round"]
    assert trials("one")["value"].nunique() > 1
    assert Path("one/best.yaml").read_text() == Path("two/best.yaml").read_text()
    assert Path("one/metrics.json").read_text() != Path("two/metrics.json").read_text()


def test_an_interrupted_sweep_resumes_and_extends_as_if_it_had_never_stopped(tune, trials, monkeypatch):
    settings = ["tune.sampler=nsga2", "tune.population=3"]
    tune(*settings, "tune.trials=6", "out=whole")
    calls = interrupt_call(monkeypatch, objective, 3)
    assert tune(*settings).code == 130
    assert not Path("runs/river-tune/model.json").exists()
    assert tune(*settings).code == 0
    Path("runs/river-tune/notes.txt").write_text("mine")
    assert tune(*settings, "tune.trials=6").code == 0
    pd.testing.assert_frame_equal(trials("runs/river-tune"), trials("whole"))
    assert len(calls) == 1 + (~trials("whole")["note"].str.startswith("Same", na=False)).sum()
    assert [entry.name for entry in Path("runs").iterdir()] == ["river-tune"]
    assert Path("runs/river-tune/notes.txt").read_text() == "mine"


def test_the_winner_is_fitted_once_and_an_old_result_outlives_an_interruption(tune, trials, monkeypatch):
    calls = interrupt_call(monkeypatch, resuming, 2)
    first = tune("tune.trials=2", "out=run")
    assert tune("tune.trials=2", "out=run").out.split("\n\n")[:3] == first.out.split("\n\n")[:3]
    assert len(calls) == 1
    assert tune("tune.trials=3", "out=run").code == 130
    assert len(trials()) == 2
    Forecaster.load("run")
    assert tune("tune.trials=3", "out=run").code == 0
    assert len(trials()) == 3


def test_another_sweeps_study_is_refused(tune, record, trials):
    tune(LAGS, "tune.trials=1", "out=run")
    before = Path("run/model.json").read_bytes()
    assert "another search space (data.lags differs)" in tune("tune.space.data.lags=[1, 2]", "out=run").err
    assert "other settings (horizon was" in tune(LAGS, "horizon=2", "out=run").err
    (record + 1).to_csv("river.csv")
    assert "from other data" in tune(LAGS, "out=run").err
    assert Path("run/model.json").read_bytes() == before
    assert tune(LAGS, "tune.trials=2", "out=run", "overwrite=true").code == 0
    assert len(trials()) == 2
    with closing(sqlite3.connect("run/study.db")) as database, database:
        database.execute("""UPDATE study_user_attributes SET value_json = '{"format": 99}'""")
    assert "format 99" in tune(LAGS, "out=run").err
    Path("run/study.db").write_text("not a database, but long enough to be taken for a header" * 5)
    assert "Cannot use the study in run/study.db" in tune(LAGS, "out=run").err


def test_other_things_in_out_are_never_replaced_unasked(tune, cli, quick):
    cli("train", *quick, "out=run")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert "already holds a result" in tune("out=run").err
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before
    assert tune("tune.trials=1", "out=run", "overwrite=true").code == 0
    assert cli("train", *quick, "out=run", "overwrite=true").code == 0
    assert "already holds a result" in tune("tune.trials=1", "out=run").err
    assert "not a result" in tune("out=river.csv", "overwrite=true").err
    Path("mine").mkdir()
    Path("mine/study.db").touch()
    assert "not a result" in tune("out=mine").err
    assert Path("mine/study.db").read_bytes() == b""


def test_failures_are_recorded_and_the_sweep_goes_on(tune, trials, monkeypatch):
    real = objective.fit

    def fit(config, *arguments, **options):
        if config.data.lags == 4:
            raise RuntimeError("out of luck")
        return real(config, *arguments, **options)

    monkeypatch.setattr(objective, "fit", fit)
    assert tune(*GRID, "tune.space.data.lags=[0, 3, 4, 900]", "out=run").code == 0
    table = trials().set_index("data.lags")
    assert table["state"].to_dict() == {0: "failed", 3: "complete", 4: "failed", 900: "failed"}
    assert "data.lags = 0" in table["note"][0]
    assert "RuntimeError: out of luck" in table["note"][4]
    assert "too short" in table["note"][900]


def test_a_sweep_of_failures_says_why(tune):
    outcome = tune(*GRID, "data.lags=950", "tune.space.data.lags=[900, 990]", "out=run")
    assert outcome.code == 1
    assert "All 3 trials failed" in outcome.err
    assert "too short" in outcome.err


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("tune.space.model.head.penalti=[1, 2]", "Did you mean 'model.head.penalty'"),
        ("tune.space.data.inputs=[[], [rian]]", "rian"),
        ("model.head=persistence", "nothing to tune"),
        ("training.devices=2", "one device"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tune, setting, message):
    assert message in tune(setting).err
    assert not Path("runs").exists()


def test_trials_share_decompositions(tune, monkeypatch):
    DECOMPOSITIONS.clear()
    real, calls = features._over_windows, []
    monkeypatch.setattr(features, "_over_windows", lambda *given: calls.append(None) or real(*given))
    settings = [*GRID, "model.layers=[dwt]", "model.window=16"]
    tune(*settings, "tune.space.data.lags=[3]", "out=one")
    for_one_trial = len(calls)
    DECOMPOSITIONS.clear()
    tune(*settings, "tune.space.model.head.penalty=[1.0e-8, 0.01, 0.1]", "out=three")
    assert len(calls) == 2 * for_one_trial > 0


def test_a_study_may_be_kept_in_a_named_file_and_out_may_have_any_name(tune, trials):
    assert tune("tune.trials=1", "tune.storage=sqlite:///kept/all.db", "tune.study=a", "out=run").code == 0
    assert optuna.get_all_study_names("sqlite:///kept/all.db") == ["a"]
    assert tune("tune.trials=1", "out=50% {of} it?").code == 0
    assert Path("50% {of} it?/study.db").is_file()
