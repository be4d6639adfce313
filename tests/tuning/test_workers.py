import os
import subprocess
import sys
import time
import uuid
from pathlib import Path
from types import SimpleNamespace

import optuna
import pandas as pd
import pytest
from optuna.trial import TrialState
from sqlalchemy import make_url

from torchhydro import Forecaster
from torchhydro.tuning import objective

POSTGRES = os.environ.get("TORCHHYDRO_TEST_POSTGRES")


@pytest.fixture
def start(tune, quick):
    """Starts a worker process that stalls in its trial number `stall`, until the file `go` appears."""
    processes = []

    def start(name, stall, *settings):
        command = [sys.executable, Path(__file__).with_name("worker.py"), name, str(stall), *quick, *settings]
        with Path(f"{name}.log").open("w") as log:
            processes.append(subprocess.Popen(command, stdout=log, stderr=log))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def wait_for(marker, process):
    deadline = time.monotonic() + 300
    while not Path(marker).exists():
        assert process.poll() is None, Path(marker).with_suffix(".log").read_text()
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.skipif(
    not POSTGRES, reason="no PostgreSQL server: run `.ci/with-postgres make test-slow`, which starts one"
)
@pytest.mark.slow
def test_a_worker_killed_on_postgresql_loses_no_trial(start, tune, trials, monkeypatch):
    name = uuid.uuid4().hex
    settings = [f"tune.storage={POSTGRES}", f"tune.study={name}", "tune.heartbeat=1", "tune.trials=8"]
    doomed = start("doomed", 3, *settings, "out=one")
    wait_for("doomed.3", doomed)
    study = optuna.load_study(study_name=name, storage=POSTGRES.replace("://", "+psycopg://"))
    finished = {trial.number: trial.value for trial in study.get_trials(states=[TrialState.COMPLETE])}
    (victim,) = study.get_trials(states=[TrialState.RUNNING])
    real, seen = objective.fit, []

    def fit(*given, **options):
        seen.append(study.trials[victim.number].state)
        if len(seen) == 1:
            time.sleep(4)  # Longer than a silent worker is given, so only heartbeats keep the two trials alive.
        if len(seen) == 2:
            doomed.kill()
        return real(*given, **options)

    monkeypatch.setattr(objective, "fit", fit)
    assert tune(*settings, "out=two").code == 0
    assert len(finished) == 2
    assert (seen[1], seen[-1]) == (TrialState.RUNNING, TrialState.FAIL)
    complete = study.get_trials(states=[TrialState.COMPLETE])
    assert len(complete) == 8
    assert finished.items() <= {trial.number: trial.value for trial in complete}.items()
    assert [trial.params for trial in complete if "retry_of" in trial.user_attrs] == [victim.params]
    assert len({str(trial.params) for trial in complete}) == 8
    assert trials("two")["state"].value_counts().to_dict() == {"complete": 8, "failed": 1}

    url = make_url(POSTGRES)
    in_query = f"postgresql://{url.username}@{url.host}:{url.port}/{url.database}?password={url.password}"
    assert "other settings" in tune(*settings, "seed=1", "out=three").err
    assert "authentication failed" in tune(*settings, f"tune.storage={in_query}x", "out=three").err
    assert tune(*settings, f"tune.storage={in_query}", "out=three").code == 0
    assert Path("three/best.yaml").read_text() == Path("two/best.yaml").read_text()
    assert not any(url.password.encode() in path.read_bytes() for path in Path().rglob("*") if path.is_file())


@pytest.mark.slow
def test_workers_share_one_folder_and_pick_up_after_a_dead_one(start, tune, trials, monkeypatch):
    partner = start("partner", 2, "tune.trials=5", "out=run")
    wait_for("partner.2", partner)
    with subprocess.Popen([sys.executable, "-c", ""]) as gone, monkeypatch.context() as dying:
        gone.wait()
        dying.setattr("torchhydro.tuning.worker.os", SimpleNamespace(getpid=lambda: gone.pid, name="unknown"))
        dying.setattr(objective, "fit", lambda *given, **options: sys.exit())
        with pytest.raises(SystemExit):
            tune("tune.trials=5", "out=run")
    real = objective.fit
    monkeypatch.setattr(objective, "fit", lambda *given, **options: Path("go").touch() or real(*given, **options))
    outcome = tune("tune.trials=5", "out=run")
    assert (outcome.code, partner.wait(300)) == (0, 0), outcome.err + Path("partner.log").read_text()
    assert outcome.out.splitlines()[0] in Path("partner.log").read_text()
    table = trials()
    assert table["state"].value_counts().to_dict() == {"complete": 5, "failed": 1}
    (lost,) = table.index[table["state"] == "failed"]
    (retry,) = table.index[table["note"] == f"Same values as trial {lost}."]
    pd.testing.assert_series_equal(
        table.filter(like=".").loc[lost], table.filter(like=".").loc[retry], check_names=False
    )
    Forecaster.load("run")
    assert not [entry for entry in Path().iterdir() if entry.name.startswith((".run", "run."))]


def test_a_trial_that_always_kills_its_worker_is_given_up(tune, trials, monkeypatch):
    real = objective.fit

    def fit(config, *given, **options):
        if config.data.lags == 2:
            raise SystemExit
        return real(config, *given, **options)

    monkeypatch.setattr(objective, "fit", fit)
    monkeypatch.setattr("torchhydro.tuning.worker._is_alive", lambda process: False)
    settings = ["tune.sampler=grid", "tune.space.data.lags=[2, 3]", "out=run"]
    for _ in range(3):
        with pytest.raises(SystemExit):
            tune(*settings)
    assert tune(*settings).code == 0
    assert sorted(trials()["state"]) == ["complete", "failed", "failed", "failed"]
