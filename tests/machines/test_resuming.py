from pathlib import Path

import optuna
import pandas as pd
import pytest
import torch

from torchhydro.tuning import objective
from torchhydro.workflows import jobs

LINEAR = ["data.path=creek.csv", "data.target=flow", "model.head=linear"]
LAGS = [*LINEAR, "tune.sampler=grid", "tune.finalists=0", "tune.space.data.lags=[1, 2, 3]", "out=run"]
MANY = {
    "backtest": ["backtest.folds=3"],
    "compare": ["compare.models=[linear,ar]"],
    "audit": ["model.layers=[dwt]", "model.window=32"],
}
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
pytestmark = pytest.mark.usefixtures("no_pictures")


def fail_calls(monkeypatch, owner, name, error, *numbers):
    real, calls = getattr(owner, name), []

    def failing(*arguments, **options):
        calls.append(None)
        if len(calls) in numbers:
            raise error
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)
    return calls


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def states():
    return pd.read_csv("run/trials.csv")["state"].tolist()


@pytest.mark.parametrize("name", MANY)
def test_ctrl_c_loses_no_finished_fit(cli, monkeypatch, name):
    command = [name, *LINEAR, *MANY[name]]
    cli(*command, "out=whole")
    calls = fail_calls(monkeypatch, jobs, "fit", KeyboardInterrupt, 3)
    assert cli(*command, "out=run").code == 130
    assert "2 of 3 fits were already finished" in cli(*command, "out=run").err
    assert len(calls) == 4
    assert files("run") == files("whole")
    assert sorted(path.name for path in Path().iterdir()) == ["creek.csv", "run", "whole"]


def test_fits_of_other_data_or_settings_are_not_taken_up(cli, river, monkeypatch):
    command = ["backtest", *LINEAR, *MANY["backtest"], "out=run"]
    fail_calls(monkeypatch, jobs, "fit", KeyboardInterrupt, 3, 6)
    cli(*command)
    assert "Resuming" not in cli(*command, "data.lags=2").err
    river(300, seed=1).to_csv("creek.csv")
    outcome = cli(*command)
    assert (outcome.code, "Resuming" in outcome.err) == (0, False)


def test_a_backtest_on_dask_outlives_ctrl_c_and_the_loss_of_its_cluster(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("torchhydro.workflows.parallel._POLL_SECONDS", 0.01)
    command = ["backtest", *LINEAR, *MANY["backtest"]]
    cli(*command, "out=whole")
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        command += ["out=run", f"parallel.dask={cluster.scheduler_address}"]
        fail_calls(monkeypatch, jobs.Forecasts, "keep", KeyboardInterrupt, 2)
        assert cli(*command).code == 130
        with monkeypatch.context() as patch:
            patch.setattr("torchhydro.workflows.parallel._workers_of", lambda client: [])
            patch.setattr("torchhydro.workflows.parallel._WORKERLESS_SECONDS", 0.05)
            assert "Start some with `dask worker`. Finished fits are kept" in cli(*command).err
        assert "1 of 3 fits were already finished" in cli(*command).err
    assert files("run") == files("whole")


@no_gpu
def test_a_missing_gpu_stops_a_comparison_at_once(cli, quick):
    outcome = cli("compare", *quick, "training.accelerator=cuda", "out=run")
    assert (outcome.code, "Set training.accelerator=cpu" in outcome.err) == (1, True)
    assert [path.name for path in Path().iterdir()] == ["creek.csv"]


@no_gpu
def test_a_missing_gpu_stops_a_sweep_at_once_and_spends_no_trial(cli, quick, monkeypatch):
    calls = fail_calls(monkeypatch, objective, "fit", None)
    command = ["tune", *quick, "tune.trials=2", "tune.finalists=0", "out=run"]
    outcome = cli(*command, "training.accelerator=cuda")
    assert (outcome.code, len(calls), "Set training.accelerator=cpu" in outcome.err) == (1, 1, True)
    assert cli(*command, "training.accelerator=cpu").code == 0
    assert states() == ["complete"] * 2


@pytest.mark.parametrize(
    ("error", "failing", "codes", "expected"),
    [
        (OSError(24, "Too many open files"), [2], [1, 0], ["complete"] * 3),
        (MemoryError(), [1], [1, 0], ["complete"] * 3),
        (MemoryError(), [1, 2], [1, 0], ["failed", "complete", "complete"]),
        (MemoryError(), [2], [0], ["complete", "failed", "complete"]),
        (MemoryError(), [2, 3], [1, 0], ["complete", "failed", "complete"]),
    ],
)
def test_a_trial_is_spent_only_on_what_looks_like_its_own_size(cli, monkeypatch, error, failing, codes, expected):
    fail_calls(monkeypatch, objective, "fit", error, *failing)
    assert [cli("tune", *LAGS).code for _ in codes] == codes
    assert states() == expected


def test_a_study_of_failures_can_be_overwritten_and_a_recorded_missing_gpu_is_tried_again(cli, monkeypatch):
    fail_calls(monkeypatch, objective, "fit", RuntimeError("a broken library"), *range(1, 7))
    assert "All 3 trials failed" in cli("tune", *LAGS).err
    assert "All 3 trials failed" in cli("tune", *LAGS, "overwrite=true").err
    storage = optuna.storages.RDBStorage("sqlite:///run/study.db")
    with storage.engine.begin() as database:
        database.exec_driver_sql(
            """UPDATE trial_user_attributes SET value_json = '"This machine cannot train on 1 x cuda."' """
            "WHERE key = 'error'"
        )
    storage.engine.dispose()
    assert cli("tune", *LAGS).code == 0
    assert states() == ["failed"] * 3 + ["complete"] * 3
