import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchhydro import Forecaster
from torchhydro.report.text.plain_text import number
from torchhydro.tuning import objective
from torchhydro.tuning.final_round import judge

CHECKED = "tune.finalists=3"
TINY_NETWORK = ["model.head={type: mlp, hidden: 4, ensemble: 1}", "training.epochs=2", "training.batch_size=512"]


def with_jackknife(pieces):
    """From each piece's gain, `(block, piece)`, where a block's gain is their mean."""
    without = (pieces.sum(1, keepdims=True) - pieces) / (pieces.shape[1] - 1)
    return np.column_stack([pieces.mean(1), without])


def test_the_standard_error_of_a_mean_gain_is_the_textbooks():
    pieces = np.random.default_rng(0).normal(0.1, 0.3, (3, 12))
    textbook = np.sqrt((pieces.var(axis=1, ddof=1) / 12).sum()) / 3
    assert judge(with_jackknife(pieces), 0.0)["standard_error"] == pytest.approx(textbook)


def test_a_gain_is_clear_only_beyond_seeds_and_single_floods_and_on_most_blocks():
    steady, one_flood = np.full((3, 12), 0.02), np.full((3, 12), 0.0001)
    one_flood[2, 5] = 3.0
    assert judge(with_jackknife(steady), 0.01)["clear"]
    assert not judge(with_jackknife(steady), 0.03)["clear"]
    assert not judge(with_jackknife(one_flood), 0.01)["clear"]
    assert not judge(with_jackknife(steady * [[-1], [-1], [20]]), 0.01)["clear"]


@pytest.mark.parametrize("score", ["skill", "rmse"])
def test_the_input_that_drives_the_river_wins_and_the_summary_gives_its_gain(tune, summary, score):
    space = ["tune.sampler=grid", "tune.space.data.inputs=[[], [rain]]", "data.known_ahead=true"]
    outcome = tune(CHECKED, *space, f"tune.objective={score}", "out=run")
    final = summary()["final_round"]
    (winner,) = final["finalists"]
    assert summary()["best_params"] == {"data.inputs": ["rain"]}
    assert [entry.name for entry in Forecaster.load("run").config.data.inputs] == ["rain"]
    assert (len(final["blocks"]), final["seed_noise"], final["winner"]) == (3, 0, 1)
    assert final["blocks"][0][1] < final["blocks"][1][0] < final["blocks"][1][1] < final["blocks"][2][0]
    values = pd.read_csv("run/trials.csv")["value"]
    assert winner["gains"][-1] == pytest.approx(abs(values[1] - values[0]))
    assert f"Tuning gained {number(winner['gain'], ratio=score == 'skill')} in {score}" in outcome.out
    assert "on 3 of 3 periods" in " ".join(outcome.out.split())


def test_a_lucky_seed_is_no_gain_and_every_trial_has_its_loss_curves(tune, trials, summary):
    outcome = tune("tune.finalists=1", *TINY_NETWORK, "tune.space.seed=[0, 3, 4, 5]", "tune.sampler=grid", "out=run")
    assert trials()["value"].idxmax() != 0
    assert "Tuning gained nothing" in outcome.out
    assert (summary()["best_trial"], Forecaster.load("run").config.seed) == (0, 0)
    assert summary()["final_round"]["seed_noise"] > 0
    for trial in range(4):
        events = EventAccumulator(f"run/tensorboard/trials/{trial:04}").Reload()
        assert len(events.Scalars("loss/validation")) == 2
        assert len(events.Scalars("validation/skill")) == 1


@pytest.mark.parametrize("sampler", ["tpe", "random", "nsga2", "grid"])
def test_the_untuned_config_is_a_trial_even_outside_the_space(tune, trials, sampler):
    outcome = tune(CHECKED, "tune.space.model.head.penalty=[1000, 2000]", f"tune.sampler={sampler}", "out=run")
    table = trials()
    assert len(table) == (3 if sampler == "grid" else 4)
    assert table["model.head.penalty"][0] == 1e-8
    assert set(table["model.head.penalty"][1:]) <= {1000, 2000}
    assert "Tuning gained nothing" in outcome.out
    assert json.loads(Path("run/metrics.json").read_text())["validation"]["model"]["skill"] == pytest.approx(
        table["value"][0]
    )


def test_the_best_trial_wins_where_the_untuned_config_cannot_be_fitted(tune, summary):
    outcome = tune(CHECKED, "data.lags=900", "tune.space.data.lags=[2]", "tune.trials=2", "out=run")
    assert "the untuned config could not be fitted" in " ".join(outcome.out.split())
    assert summary()["best_params"] == {"data.lags": 2}


def test_a_finished_final_round_is_not_run_again(tune, monkeypatch):
    settings = [CHECKED, "tune.sampler=grid", "tune.space.data.inputs=[[], [rain]]", "out=run"]
    first = tune(*settings)
    Path("run/best.yaml").unlink()
    monkeypatch.setattr(objective, "fit", None)
    assert tune(*settings).out == first.out
