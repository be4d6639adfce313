"""modwt_waveslim.csv holds 37 flows with their periodic MODWT and multiresolution from the R package waveslim 1.8.4."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pywt
import torch
from torch.testing import assert_close

from torchhydro.errors import TorchHydroError
from torchhydro.layers import MODWT, MODWTMRA, ATrous, LearnableWavelet, _filters
from torchhydro.layers._filters import kernel_pyramid, scaling_taps, torch_pyramid

WAVESLIM = np.genfromtxt(Path(__file__).with_name("modwt_waveslim.csv"), delimiter=",", names=True)
PAPER_NAMES = ["haar", "d4", "DAUB4", "d6", "d8", "d12", "d18", "s6", "s8", "la8", "s12", "s18", "c6", "c12", "c18"]


@pytest.mark.parametrize("wavelet", ["haar", "d4", "d6", "la8"])
@pytest.mark.parametrize("kind", [MODWT, MODWTMRA])
def test_matches_waveslim(kind, wavelet):
    layer = kind(wavelet, 2)
    expected = np.stack([WAVESLIM[f"{wavelet}_{name}"] for name in layer.names])
    assert_close(layer(torch.tensor(WAVESLIM["x"].copy())), torch.tensor(expected), rtol=0, atol=1e-9)


@pytest.mark.parametrize("wavelet", PAPER_NAMES)
@pytest.mark.parametrize("steps", [1, 5, 60, 101])
def test_periodic_transform_keeps_energy_and_inverts(noise, wavelet, steps):
    layer, x = MODWT(wavelet, 5), noise(2, steps)
    coefficients = layer(x)
    assert_close(coefficients.square().sum((1, 2)), x.square().sum(1), rtol=1e-9, atol=0)
    assert_close(layer.inverse(coefficients), x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("steps", [3, 50])
def test_causal_boundary_holds_the_first_value(noise, steps):
    layer, x = MODWT("d6", 3, "causal"), noise(steps)
    extended = torch.cat([x[:1].expand(layer.lookback), x])
    assert_close(layer(x), MODWT("d6", 3)(extended)[:, layer.lookback :], rtol=0, atol=1e-12)


@pytest.mark.parametrize(("wavelet", "known"), [("haar", 50), ("d4", 29)])
def test_causal_inverse_is_exact_or_missing(noise, wavelet, known):
    layer, x = MODWT(wavelet, 3, "causal"), noise(50)
    rebuilt = layer.inverse(layer(x))
    assert_close(rebuilt[:known], x[:known], rtol=0, atol=1e-12)
    assert rebuilt[known:].isnan().all()


@pytest.mark.parametrize("boundary", ["periodic", "causal"])
def test_gradcheck(noise, boundary):
    assert torch.autograd.gradcheck(MODWT("la8", 2, boundary), noise(2, 11).requires_grad_())


def test_inverse_gradcheck(noise):
    assert torch.autograd.gradcheck(MODWT("d4", 2).inverse, noise(3, 11).requires_grad_())


def test_inverse_refuses_another_number_of_levels(noise):
    with pytest.raises(TorchHydroError, match=r"takes \(\.\.\., 4, time\)"):
        MODWT("d4", 3).inverse(noise(3, 16))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("periodic", [True, False])
def test_kernel_rounds_exactly_as_torch_does(noise, dtype, periodic):
    scaling = torch.tensor([scaling_taps("c12")] * 4, dtype=dtype)
    for steps in (1, 7, 100):
        x = noise(steps, 3, 2).to(dtype).permute(2, 1, 0)
        assert torch.equal(kernel_pyramid(x, scaling, periodic), torch_pyramid(x, scaling, periodic))


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("steps", [1, 7, 64, 101])
def test_kernel_gradient_matches_autograd(noise, both_ways, monkeypatch, steps, periodic):
    monkeypatch.setattr(_filters, "_WORTH_A_KERNEL_IN_TRAINING", 1)
    kernel, autograd = both_ways(partial(_filters.pyramid, periodic=periodic), noise(2, 3, steps), noise(4, 6) / 2)
    assert kernel[0].grad_fn.name() == "CompiledBackward"
    assert_close(kernel, autograd, rtol=1e-12, atol=1e-12)


def test_kernel_allows_second_derivatives_batched_gradients_and_writing_to_its_output(noise, monkeypatch):
    monkeypatch.setattr(_filters, "_WORTH_A_KERNEL_IN_TRAINING", 1)
    inputs = noise(2, 9).requires_grad_(), noise(2, 4).requires_grad_()

    def transform(x, scaling):
        return _filters.pyramid(x, scaling * x.mean(), periodic=True).tanh_()

    assert torch.autograd.gradcheck(transform, inputs, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(transform, inputs, fast_mode=True)
    plain, recorded = (torch.autograd.grad(transform(*inputs).sum(), inputs, create_graph=on) for on in (False, True))
    assert_close(plain, recorded)


@pytest.mark.parametrize("boundary", ["periodic", "symmetric"])
def test_multiresolution_matches_pywavelets(noise, boundary):
    x = noise(64)
    cycle = x if boundary == "periodic" else torch.cat([x, x.flip(0)])
    expected = np.stack(pywt.mra(cycle.numpy(), "coif2", 4, transform="swt")[::-1])[:, :64]
    assert_close(MODWTMRA("c12", 4, boundary)(x), torch.tensor(expected), rtol=0, atol=1e-12)


def test_detail_is_the_inverse_of_its_band_alone_even_if_the_filter_outgrows_the_signal(noise):
    x, transform = noise(7), MODWT("d18", 3)
    alone = transform(x) * torch.eye(4).unsqueeze(-1)
    assert_close(MODWTMRA("d18", 3)(x), transform.inverse(alone), rtol=0, atol=1e-12)


def test_a_trous_smooths_are_convolutions_with_holes(noise):
    x, taps = noise(50), np.array(pywt.Wavelet("db2").rec_lo) / np.sqrt(2)
    first = np.convolve(x, taps)[:50]
    second = np.convolve(first, np.kron(taps, [1, 0]))[:50]
    expected = np.stack([x.numpy() - first, first - second, second])
    assert_close(ATrous("d4", 2)(x)[:, 9:], torch.tensor(expected[:, 9:]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("wavelet", [*PAPER_NAMES[1:], "db18", "sym18", "coif6"])
def test_learnable_filters_start_at_the_wavelet_and_stay_orthogonal(noise, wavelet):
    layer, x = LearnableWavelet(wavelet, 3), noise(41)
    assert_close(layer(x), MODWT(wavelet, 3)(x), rtol=0, atol=1e-8)
    layer.turn.data += noise(*layer.turn.shape)
    assert_close(layer(x).square().sum(), x.square().sum(), rtol=1e-12, atol=0)
    assert_close(layer.inverse(layer(x)), x, rtol=0, atol=1e-12)
    assert layer(torch.ones_like(x))[:-1].abs().max() < 1e-12


@pytest.mark.parametrize("boundary", ["periodic", "causal"])
def test_the_learnable_default_starts_as_haar_and_keeps_adding_up(noise, boundary):
    layer, x = LearnableWavelet("haar", boundary=boundary), noise(41)
    assert_close(layer(x), MODWT(boundary=boundary)(x), rtol=0, atol=1e-12)
    layer.shift.data += noise(*layer.shift.shape)
    assert_close(layer.inverse(layer(x)), x, rtol=0, atol=1e-10)
    assert layer(torch.ones_like(x))[:-1].abs().max() < 1e-12


def test_training_recovers_another_wavelet(noise):
    layer, x = LearnableWavelet("d4", 1), noise(64)
    layer.turn.data += 0.3
    optimiser = torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        error = (layer(x) - MODWT("d4", 1)(x)).square().mean()
        error.backward()
        return error

    optimiser.step(loss)
    assert_close(layer.learnt()["scaling_filter_1"], torch.tensor(scaling_taps("d4")), rtol=0, atol=1e-4)


def test_filter_too_long_to_factor_is_refused():
    with pytest.raises(TorchHydroError, match="too many to learn"):
        LearnableWavelet("db38")
