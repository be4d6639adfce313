from pathlib import Path

import pandas as pd
import pytest

from torchhydro.config import load_config
from torchhydro.training.prepared import load_training_data
from torchhydro.tuning.default_spaces import default_spaces
from torchhydro.tuning.earlier_studies import earlier_studies
from torchhydro.tuning.identity import deciding_settings

RECORD = Path(__file__).parents[1] / "saved_runs/format_2/river.csv"


def resumed_config(words, sweep_id, preset=None):
    config, rivers, _ = load_training_data(
        load_config(preset, [f"data.path={RECORD}", "data.target=strasburg", *words])
    )
    studies = earlier_studies(config, rivers, default_spaces(config, config, rivers))
    return {identity.sweep_id(config)[:16]: space.config for space, identity in studies}[sweep_id]


# Each id is the start of the one that the same command gave its sweep in the release that wrote format 2.
@pytest.mark.parametrize(
    ("words", "sweep_id", "head"),
    [
        (["model.head=mlp"], "f18568a913f6cdb9", {"hidden": 32}),
        (["model.head=svr"], "cf70bca3f6d23837", {"gamma": "scale"}),
        (["model.head=ar"], "43c032d254718152", {"intercept": True}),
        (["model.head=lstm", "model.layers=[learnable_wavelet]"], "b9d9e404002eec83", {"hidden": 48, "perceptrons": 0}),
        (["model.head=lstm", "model.head.hidden=24"], "06ae1be9a0559b3d", {"hidden": 24, "dropout": 0.1}),
    ],
)
def test_a_released_study_is_recognised_and_keeps_its_defaults(words, sweep_id, head):
    assert head.items() <= resumed_config(words, sweep_id).model.head.settings.items()


def test_a_released_study_of_vmd_goes_on_with_unsorted_modes():
    words = ["horizon=2", "training.epochs=3", "model.head=linear", "model.layers=[{type: vmd, modes: 3}]"]
    config = resumed_config([*words, "model.window=24"], "ea2f350af99f298a")
    assert config.model.layers[0].settings["order"] == "start"


def test_a_released_genetic_search_goes_on_with_its_own_model_and_periods():
    config = resumed_config([], "ee29a612d296ca0e", "tune_ga")
    assert (config.model.head.type, config.split.test, config.data.lags) == ("svr", 0.25, None)


@pytest.mark.slow
def test_a_study_that_averaged_its_rain_goes_on_doing_so(cli, river, monkeypatch):
    river(1000, freq="6h").to_csv("river.csv")
    command = ["tune", "data.path=river.csv", "data.inputs=[rain]", "data.step=D", "model.head=linear", "out=sweep"]
    with monkeypatch.context() as released:
        released.setattr(
            "torchhydro.tuning.identity.deciding_settings",
            lambda config: deciding_settings(config) | {"data.off_step": "mean"},
        )
        assert cli(*command, "data.off_step=plain_mean", "tune.trials=2").code == 0
    outcome = cli(*command, "data.off_step=mean", "tune.trials=3")
    assert outcome.code == 0 and "began in an earlier release" in outcome.err, outcome.err
    assert len(pd.read_csv("sweep/trials.csv")) == 3
