import numpy as np
import pytest
import pywt
import torch
from scipy import integrate, optimize, stats
from torch.testing import assert_close

from torchhydro.layers import DWT, Denoise, EBayes


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("boundary", ["symmetric", "constant", "zero"])
@pytest.mark.parametrize(("wavelet", "spelling"), [("haar", "haar"), ("d8", "db4"), ("c18", "coif3")])
def test_dwt_matches_pywavelets(noise, wavelet, spelling, boundary):
    for steps in (2, 3, 36, 60, 101):
        x = noise(2, steps)
        expected = np.stack(pywt.mra(x.numpy(), spelling, 5, transform="dwt", mode=boundary)[::-1], 1)
        assert_close(DWT(wavelet, 5, boundary)(x), torch.tensor(expected), rtol=0, atol=1e-12)


@pytest.mark.parametrize("rule", ["soft", "hard", "learnable"])
@pytest.mark.parametrize("source", ["finest", "each"])
@pytest.mark.parametrize("steps", [255, 257])
def test_denoise_matches_pywavelets(log_flow, rule, source, steps):
    x = log_flow[:steps]
    smooth, *details = pywt.wavedec(x.numpy(), "db2", level=3)
    shrunk = []
    for detail in details:
        sigma = np.median(np.abs(detail if source == "each" else details[-1])) / 0.6745
        threshold = 0.8 * sigma * np.sqrt(2 * np.log(steps))
        shrunk.append(pywt.threshold(detail, threshold, "hard" if rule == "hard" else "soft"))
    expected = pywt.waverec([smooth, *shrunk], "db2")[:steps]
    assert_close(Denoise("d4", 3, rule, 0.8, source)(x), torch.tensor(expected), rtol=0, atol=1e-12)


def test_posterior_median_matches_the_r_package_ebayesthresh():
    z = torch.tensor([-2, 1, 0, -4, 5], dtype=torch.float64)
    expected = z.new_tensor([-0.829992883, 0, 0, -3.495684064, 4.499920596])
    assert_close(EBayes(weight=0.5, sigma=1)(z), expected, rtol=0, atol=1e-9)


def test_hard_threshold_matches_the_r_package_ebayesthresh():
    z = torch.tensor([2.448733, 2.448735, -2.448735], dtype=torch.float64)
    assert EBayes("hard", weight=0.2, sigma=1)(z).tolist() == [0, 2.448735, -2.448735]


def test_huge_values_shrink_by_the_rate():
    z = torch.tensor([9.0, 40, -1e6], dtype=torch.float64)
    assert_close(EBayes(weight=0.01, sigma=1)(z), z - 0.5 * z.sign(), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("signals", "sigma"), [(12, None), (60, 1.0)], ids=["sparse", "dense"])
def test_fitted_weight_maximises_the_marginal_likelihood(noise, signals, sigma):
    x = noise(60)
    x[:signals] += 6
    z = x.numpy() / (sigma or 1.4826 * np.median(x.abs()))
    grid = np.linspace(-30, 30, 60001)[:, None]
    if_signal = integrate.simpson(stats.laplace.pdf(grid, scale=2) * stats.norm.pdf(z - grid), dx=0.001, axis=0)
    best = optimize.minimize_scalar(
        lambda w: -np.log(w * if_signal + (1 - w) * stats.norm.pdf(z)).sum(), bounds=(0, 1), options={"xatol": 1e-9}
    )
    assert_close(EBayes(sigma=sigma)(x), EBayes(weight=best.x, sigma=sigma)(x), rtol=0, atol=1e-6)


def test_fitted_threshold_stops_at_the_universal_one(noise):
    universal = np.sqrt(2 * np.log(500))
    x = torch.cat([0.3 * noise(498), torch.tensor([universal - 1e-6, universal + 1e-6])])
    assert EBayes("hard", sigma=1)(x).nonzero().tolist() == [[499]]


def test_window_without_noise_passes_unchanged():
    x = torch.tensor([0, 0, 0, 0.1, 5])
    assert torch.equal(EBayes()(x), x)
