"""Weights that a user's own program saved with an earlier release load into the same call, and give the same values."""

from pathlib import Path

import pytest
import safetensors.torch
import torch

from torchhydro.heads import LSTM, MLP, SVR
from torchhydro.layers import LearnableWavelet

SAVED = safetensors.torch.load_file(Path(__file__).parent / "released_modules.safetensors")
CALLS = {
    "lstm": lambda: LSTM(2, 1),
    "mlp": lambda: MLP(2, 1, hidden=4),
    "svr": lambda: SVR(2, 1),
    "d4": LearnableWavelet,
    "haar": lambda: LearnableWavelet("haar", 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_released_weights_load_and_give_the_same_values(name):
    saved = {key.removeprefix(f"{name}/"): value for key, value in SAVED.items() if key.startswith(f"{name}/")}
    x, expected, module = saved.pop("input"), saved.pop("output"), CALLS[name]().eval()
    module.load_state_dict(saved)
    torch.testing.assert_close(module(x), expected)
