from pathlib import Path

import pytest

from torchhydro.config import load_config
from torchhydro.training.prepared import load_training_data
from torchhydro.tuning.earlier_studies import earlier_studies

RECORD = Path(__file__).parents[1] / "saved_runs/format_2/river.csv"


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
    config, rivers, _ = load_training_data(load_config(None, [f"data.path={RECORD}", "data.target=strasburg", *words]))
    spaces = {identity.sweep_id(config)[:16]: space for space, identity in earlier_studies(config, rivers)}
    assert head.items() <= spaces[sweep_id].config.model.head.settings.items()
