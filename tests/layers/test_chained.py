"""What the manual says of each layer holds on the output of every other, which is smoother or sparser than a river."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.fft import dct
from torch.testing import assert_close

from torchhydro import layers, registry

STEPS = 96
SETTINGS = {
    "ssa": {"window": 24, "rank": 6},
    "learnable_ssa": {"window": 24, "rank": 6},
    "eemd": {"trials": 4},
    "modwt_mra": {"boundary": "symmetric"},
}


@cache
def build(name):
    return registry.load(registry.LAYERS[name])(**SETTINGS.get(name, {})).requires_grad_(False)


@pytest.fixture(params=registry.LAYERS)
def x(request, log_flow):
    """Every component that one layer finds in some windows of a river, as rows."""
    return build(request.param)(log_flow.exp().unfold(0, STEPS, 7000)).reshape(-1, STEPS)


def test_every_layer_is_finite_additive_and_causal_as_it_says(x):
    for layer in map(build, registry.LAYERS):
        out = layer(x)
        assert out.isfinite().all(), layer
        if layer.names is not None and layer.additive:
            assert_close(out.sum(-2), x, rtol=0, atol=1e-9)
        if layer.lookback is not None:
            assert torch.equal(layer.stream(x[:, :50]), layer.stream(x)[..., :50]), layer
        if isinstance(layer, layers.MODWT):
            assert_close(layer.inverse(out), x, rtol=0, atol=1e-9)


def test_vmd_modes_are_slowest_first(x):
    power = dct(build("vmd")(x[x.std(-1) > 0])[:, :-1].numpy()) ** 2
    frequency = power @ np.arange(STEPS) / power.sum(-1)
    assert (np.diff(frequency) > -1e-9).all()


@pytest.mark.parametrize("name", ["emd", "eemd"])
def test_empirical_modes_are_fastest_first(x, name):
    slopes = build(name)(x)[:, :-1].diff().sign()
    # A plateau counts as neither rising nor falling, so each turn is counted from the slopes that are not flat.
    turns = [[int(mode[mode != 0].diff().count_nonzero()) for mode in modes] for modes in slopes]
    assert (np.diff(turns) <= 0).all()


def test_ssa_components_are_largest_first(x):
    components = layers.SSA(24, groups=[[number] for number in range(1, 7)])(x)[:, :-1]
    # Over the trajectory matrix, a component's product with the input is its eigenvalue.
    trajectory = x.unfold(-1, 24, 1)
    products = (components.unfold(-1, 24, 1) * trajectory.unsqueeze(1)).sum((-2, -1))
    assert_close(products, torch.linalg.svdvals(trajectory)[:, :6] ** 2, rtol=1e-6, atol=1e-8)


def test_ebayes_never_enlarges_a_value_or_turns_its_sign(x):
    shrunk, kept = build("ebayes")(x), layers.EBayes("hard")(x)
    assert ((shrunk * x >= 0) & (shrunk.abs() <= x.abs() + 1e-12)).all()
    assert torch.equal(kept, torch.where(shrunk != 0, x, 0))


def test_denoising_never_adds_energy(x):
    # Haar on a length that divides by eight is orthogonal, with no boundary.
    assert (layers.Denoise("haar")(x).square().sum(-1) <= x.square().sum(-1) * (1 + 1e-12)).all()
