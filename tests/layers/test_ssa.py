import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchhydro.errors import TorchHydroError
from torchhydro.layers import SSA, ssa


def by_svd(x, window, rank):
    u, s, vt = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(x.numpy(), window), full_matrices=False)
    flipped = ((u[:, :rank] * s[:rank]) @ vt[:rank])[::-1]
    return torch.tensor([flipped.diagonal(k).mean() for k in range(1 - len(flipped), window)])


def test_matches_the_r_package_rssa():
    t = torch.arange(1, 51, dtype=torch.float64)
    x = (2 * np.pi * t / 7).cos() + (2 * np.pi * t / 17).sin() * (1.5 * t / 50).exp() + (-1.2 * t / 50).exp()
    expected = [
        [-0.3214993777, -0.1844718042, -0.0158378037, -2.6785474765],
        [0.5145009929, 0.6399288237, 0.7456599991, 1.7523524591],
    ]
    assert_close(SSA(17, groups=[[1], [2]])(x)[:2, [0, 1, 2, 49]], x.new_tensor(expected), rtol=0, atol=1e-9)


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    ("steps", "window", "rank"), [(256, 90, 20), (101, 80, 5), (31, 2, 1), (50, 9, 9), (3001, 30, 7)]
)
def test_matches_an_svd(log_flow, monkeypatch, steps, window, rank, gradient):
    monkeypatch.setattr(ssa, "CACHED_VALUES", 10_000)
    x = log_flow[:steps]
    out = SSA(window, rank)(x.clone().requires_grad_(gradient))
    assert_close(out[0], by_svd(x, window, rank), rtol=0, atol=1e-9)


@pytest.mark.parametrize("level", [0, 100])
def test_share_keeps_the_fewest_components_that_explain_the_variance(level):
    t = torch.arange(119, dtype=torch.float64)
    strong, weak = level + 3 * (2 * np.pi * t / 12).sin(), (2 * np.pi * t / 5).sin()  # 90% and 10% of the variance
    assert_close(SSA(60, share=0.89)(strong + weak)[0], strong, rtol=0, atol=1e-8)
    assert_close(SSA(60, share=0.99)(strong + weak)[0], strong + weak, rtol=0, atol=1e-8)


def test_share_keeps_a_constant():
    x = torch.full((40,), 3.7, dtype=torch.float64)
    assert_close(SSA(10, share=0.5)(x)[0], x)


CHOICES = [SSA(40, 9), SSA(7, 7), SSA(25, share=0.97), SSA(31, groups=[[1], [2, 6], [4]])]


@pytest.mark.parametrize("layer", CHOICES, ids=["rank", "all", "share", "groups"])
def test_kernel_matches_torch_in_value_and_gradient(log_flow, both_ways, layer):
    x = log_flow.unfold(0, 101, 3000)[:10].clone()
    x[2], x[5] = 0, 3.7  # these it leaves to torch
    kernel, autograd = both_ways(layer, x)
    assert_close(kernel, autograd, rtol=0, atol=1e-8)


@pytest.mark.parametrize("layer", CHOICES, ids=["rank", "all", "share", "groups"])
def test_kernel_solves_real_windows_itself_and_rounds_each_alike_in_any_batch(log_flow, monkeypatch, layer):
    monkeypatch.delattr(SSA, "_grouped")
    x = log_flow.unfold(0, 101, 3000).clone().requires_grad_()
    together, alone = layer(x), torch.stack([layer(row) for row in x])
    assert torch.equal(together, alone)
    assert torch.equal(*(torch.autograd.grad(out[:, 0].square().sum(), x)[0] for out in (together, alone)))


@pytest.mark.parametrize("blur", [1e-2, 1e-4, 1e-6, 1e-8])
def test_nearly_equal_eigenvalues_within_the_rank_match_an_svd(noise, blur):
    t = torch.arange(119, dtype=torch.float64)
    x = 3 * (2 * np.pi * t / 12).sin() + (2 * np.pi * t / 5).sin() + blur * noise(8, 119)
    assert_close(SSA(60, 4)(x)[:, 0], torch.stack([by_svd(row, 60, 4) for row in x]), rtol=0, atol=1e-10)


def test_gradient_at_equal_eigenvalues():
    x = (2 * np.pi * torch.arange(23, dtype=torch.float64) / 6).sin().requires_grad_()
    assert torch.autograd.gradcheck(SSA(12, 2), x)
    SSA(12, 1)(x)[0, -1].backward()  # splits the pair, where no derivative exists
    assert x.grad.abs().max() < 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": 12}, "only 12 components, but rank asks for 20"),
        ({"groups": [[91]]}, "groups asks for 91"),
        ({"groups": [[1], [1, 2]]}, "twice"),
        ({"groups": [[1]], "share": 0.9}, "not both"),
    ],
)
def test_impossible_settings_are_explained(settings, message):
    with pytest.raises(TorchHydroError, match=message):
        SSA(**settings)
