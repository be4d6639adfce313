"""modwt_waveslim.csv holds 37 flows with their periodic MODWT and multiresolution from the R package waveslim 1.8.4."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchhydro.errors import TorchHydroError
from torchhydro.layers import MODWT

WAVESLIM = np.genfromtxt(Path(__file__).with_name("modwt_waveslim.csv"), delimiter=",", names=True)
PAPER_NAMES = ["haar", "d4", "DAUB4", "d6", "d8", "d12", "d18", "s6", "s8", "la8", "s12", "s18", "c6", "c12", "c18"]


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("wavelet", ["haar", "d4", "d6", "la8"])
def test_matches_waveslim(wavelet):
    layer = MODWT(wavelet, 2)
    expected = np.stack([WAVESLIM[f"{wavelet}_{name}"] for name in layer.names])
    assert_close(layer(torch.tensor(WAVESLIM["x"].copy())), torch.tensor(expected), rtol=0, atol=1e-9)


@pytest.mark.parametrize("wavelet", PAPER_NAMES)
@pytest.mark.parametrize("steps", [1, 5, 60, 101])
def test_periodic_transform_keeps_energy_and_inverts(wavelet, steps):
    layer, x = MODWT(wavelet, 5), noise(2, steps)
    coefficients = layer(x)
    assert_close(coefficients.square().sum((1, 2)), x.square().sum(1), rtol=1e-9, atol=0)
    assert_close(layer.inverse(coefficients), x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("steps", [3, 50])
def test_causal_boundary_holds_the_first_value(steps):
    layer, x = MODWT("d6", 3, "causal"), noise(steps)
    extended = torch.cat([x[:1].expand(layer.reach), x])
    assert_close(layer(x), MODWT("d6", 3)(extended)[:, layer.reach :], rtol=0, atol=1e-12)


@pytest.mark.parametrize(("wavelet", "known"), [("haar", 50), ("d4", 29)])
def test_causal_inverse_is_exact_or_missing(wavelet, known):
    layer, x = MODWT(wavelet, 3, "causal"), noise(50)
    rebuilt = layer.inverse(layer(x))
    assert_close(rebuilt[:known], x[:known], rtol=0, atol=1e-12)
    assert rebuilt[known:].isnan().all()


@pytest.mark.parametrize("boundary", ["periodic", "causal"])
def test_gradcheck(boundary):
    assert torch.autograd.gradcheck(MODWT("la8", 2, boundary), noise(2, 11).requires_grad_())


def test_inverse_gradcheck():
    assert torch.autograd.gradcheck(MODWT("d4", 2).inverse, noise(3, 11).requires_grad_())


def test_inverse_refuses_another_number_of_levels():
    with pytest.raises(TorchHydroError, match=r"takes \(\.\.\., 4, time\)"):
        MODWT("d4", 3).inverse(noise(3, 16))
