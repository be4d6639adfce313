"""Layers that learn, through each kind of head, and the LSTM's memory."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torchhydro import Forecaster
from torchhydro.config import load_config
from torchhydro.heads import SVR
from torchhydro.layers import SSA, LearnableSSA, LearnableWavelet
from torchhydro.model.chain import Chain, apply_layers

SMALL_MLP = {"type": "mlp", "hidden": 8, "ensemble": 1}


def driven(response, days=700):
    """A stage that moves by yesterday's random inputs, convolved with `response`."""
    drive = np.random.default_rng(0).normal(size=days)
    moves = np.convolve(drive, [0, *response])[:days]
    return pd.DataFrame({"stage": moves.cumsum(), "drive": drive}, pd.date_range("2000", periods=days))


def fitted(record, settings):
    common = {"data.target": "stage", "data.inputs": ["drive"], "model.season": False, "model.blend": 0}
    return Forecaster(None, common | {"model.moves": 0, "data.lags": 1} | settings).fit(record)


def skill(forecaster, record):
    table = forecaster.hindcast(record)
    last = record["stage"][table["origin"]].to_numpy()
    return 1 - ((table["predicted"] - table["observed"]) ** 2).sum() / ((last - table["observed"]) ** 2).sum()


def test_the_svr_head_trains_a_layer_through_it():
    torch.manual_seed(0)
    x = torch.randn(300, 3, dtype=torch.float64)
    layer, head, ones = LearnableWavelet("haar", 1), SVR(1, 1, gamma="learnt"), torch.ones(300, 1)
    target = (x @ x.new_tensor([0.2, 0.1, 0.7]))[:, None]
    head.solve(layer(x)[:, 1:, -1].detach(), target, ones)
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.02), []
    for _ in range(60):
        optimizer.zero_grad()
        loss = head.loss(head(layer(x)[:, 1:, -1]) - target, ones)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.5 * losses[0]
    # The head stays as it was solved for Haar, so the taps end near the truth and not on it.
    assert_close(layer.learnt()["scaling_filter_1"], torch.tensor([0.7, 0.1, 0.2]), rtol=0, atol=0.12)


@pytest.mark.parametrize("head", ["svr", SMALL_MLP], ids=["svr", "mlp"])
def test_a_fit_keeps_a_filter_that_gains(head):
    record, smooth = driven([0.8, 0, 0.2]), {"levels": 1, "keep": ["V1"]}
    settings = {"model.head": head, "training.epochs": 6, "training.learning_rate": 0.02}
    learnt = fitted(record, settings | {"model.layers": [{"type": "learnable_wavelet", **smooth}]})
    taps = learnt.network.encoders[1].chain.layers[0].learnt()["scaling_filter_1"]
    assert_close(taps, torch.tensor([0.8, 0, 0.2]).to(taps), rtol=0, atol=0.12)
    # Haar's smooth can explain 0.4^2 / (0.5 * 0.68) of the moves, which is 0.47.
    assert skill(learnt, record) > 0.7


def test_a_filter_that_misleads_on_validation_leaves_the_fixed_model():
    record, later = driven([1, 0, 0], 400), driven([0, 1, 0], 400)
    record.loc["2000-09-01":, "stage"] = later["stage"] + (record - later)["stage"]["2000-08-31"]
    settings = {"model.head": SMALL_MLP, "model.window": 3, "training.epochs": 3, "split.validation": "2000-09-01"}
    learnable, fixed = (
        fitted(record, settings | {"model.layers": [{"type": kind, "levels": 1, "keep": ["V1"]}]})
        for kind in ("learnable_wavelet", "modwt")
    )
    assert not any(weight.any() for weight in learnable.network.encoders.parameters())
    np.testing.assert_allclose(learnable.hindcast(record)["predicted"], fixed.hindcast(record)["predicted"], atol=1e-3)


def test_learnable_ssa_starts_as_ssa_and_weighs_its_components():
    x, layer = torch.randn(2, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0)), LearnableSSA(10, 3)
    assert_close(layer(x), SSA(10, 3)(x))
    layer.weights.data = torch.tensor([1.0, 0.0, 0.5])
    first, third, _ = SSA(10, groups=[[1], [3]])(x).unbind(-2)
    assert_close(layer(x), torch.stack([first + third / 2, x - first - third / 2], -2))


def test_a_chain_decomposes_for_learnable_ssa_among_its_frozen_layers():
    ssa = {"type": "learnable_ssa", "window": 10, "rank": 3, "components": [0, 2], "keep": [0, 2, 4]}
    chain = Chain(load_config({"model": {"layers": [{"type": "modwt", "levels": 2}, ssa]}}).model)
    chain.links[1].layer.weights.data = torch.tensor([1.0, 0.2, 0.5])
    x = torch.randn(2, 1, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    stored = apply_layers(chain.frozen, x)[..., -chain.steps_read(3, 40) :]
    assert stored.shape == (2, 9, 3) and not stored.requires_grad
    assert_close(apply_layers(chain.trainable, stored), apply_layers(list(chain.links), x)[..., -3:])


def test_the_lstm_remembers_what_came_weeks_ago():
    record = driven([1], 1500)
    wet_spell = record["drive"].shift(15).rolling(25).sum().fillna(0) / 5
    record["stage"] = wet_spell + np.random.default_rng(1).normal(size=len(record))
    settings = {"model.head": "lstm", "model.layers": [], "model.output": "level", "training.epochs": 5}
    errors = []
    for memory in (None, 0):
        table = fitted(record, settings | {"model.memory": memory, "training.refit": False}).hindcast(record)
        errors.append(((table["predicted"] - wet_spell.shift(-1)[table["origin"]].to_numpy()) ** 2).mean())
    assert errors[0] < 0.6 * errors[1]


def test_the_lstm_remembers_no_more_than_the_window_and_forecasts_soon_after_a_gap():
    record = driven([1], 1500)
    record.iloc[-20:-10] = np.nan
    forecaster = fitted(record, {"model.head": "lstm", "model.layers": [], "model.window": 31, "training.epochs": 1})
    assert forecaster.config.model.memory == 30
    assert forecaster.predict(record)["predicted"].notna().all()
