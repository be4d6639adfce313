import pickle
import tracemalloc

import numpy as np
import PyEMD
import pytest
import torch
import vmdpy
from torch.testing import assert_close

from torchhydro.errors import TorchHydroError
from torchhydro.layers import EEMD, EMD, SSA, VMD
from torchhydro.layers._sifting import torch_mean_modes
from torchhydro.layers.emd import MeanModes, Sifter


@pytest.mark.parametrize("tau", [0, 0.3])
def test_vmd_matches_vmdpy(log_flow, tau):
    x = log_flow[1000:1128]
    expected = torch.tensor(vmdpy.VMD(x.numpy(), 2000, tau, 4, False, 1, 0)[0])  # it returns its 498th sweep
    error = VMD(4, 2000, 498, tau=tau, order="start")(x)[:-1] - expected
    assert error.abs().max() < 1e-3
    # vmdpy copies its last frequency into the empty one above, which adds a zigzag of constant size.
    assert (error[:, 1:] + error[:, :-1]).abs().max() < 1e-9


def test_vmd_separates_tones_at_an_odd_length():
    tones = (np.pi / 201 * (torch.arange(201.0) + 0.5) * torch.tensor([[6], [60], [140]])).cos()
    assert_close(VMD(3)(tones.sum(0))[:3], tones, rtol=0, atol=1e-4)


@pytest.mark.parametrize("trail", [4, 99], ids=["from checkpoints", "in one go"])
@pytest.mark.parametrize(("tol", "tau"), [(0, 0), (0, 0.5), (1e-4, 0), (1e-2, 1)])
def test_vmd_kernel_matches_torch_in_value_and_gradient(noise, both_ways, monkeypatch, tol, tau, trail):
    for name, value in {"_TRAIL_VALUES": 0, "_SHORTEST_TRAIL": trail, "_CHECKPOINTS": 3}.items():
        monkeypatch.setattr(f"torchhydro.layers._kernels.vmd.{name}", value)
    results = both_ways(VMD(3, sweeps=25, tol=tol, tau=tau), noise(9, 31), torch.tensor(300.0).double())
    assert_close(*results, rtol=1e-9, atol=1e-10)


def test_vmd_gradient_takes_no_more_memory_for_more_sweeps(noise):
    def peak(sweeps):
        x = noise(256).requires_grad_()
        tracemalloc.start()
        VMD(sweeps=sweeps)(x).square().sum().backward()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    VMD(sweeps=1)(noise(9).requires_grad_()).sum().backward()  # compiles
    assert peak(20_000) < 1.05 * peak(1000) < 10e6


def test_vmd_gradcheck_in_signal_and_alpha(noise):
    inputs = noise(2, 15).requires_grad_(), torch.tensor(50.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(VMD(2, sweeps=10, tau=0.2), inputs)


def test_vmd_refuses_a_negative_alpha(noise):
    with pytest.raises(TorchHydroError, match="one positive value"):
        VMD()(noise(20), torch.tensor(-1.0))


def test_vmd_tolerance_stops_early_and_near_the_limit(log_flow):
    x = log_flow[:200]
    early = VMD(3, sweeps=2000, tol=1e-8)(x)
    assert torch.equal(early, VMD(3, sweeps=3000, tol=1e-8)(x))
    assert 1e-9 < (early - VMD(3, sweeps=3000)(x)).abs().max() < 1e-2


@pytest.mark.parametrize("layer", [VMD(3, tol=1e-4), EMD(3), EEMD(3, trials=4)], ids=["vmd", "emd", "eemd"])
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_modes_do_not_depend_on_the_unit(log_flow, layer, unit):
    assert_close(layer(log_flow[:99] * unit) / unit, layer(log_flow[:99]), rtol=0, atol=1e-12)


def pyemd_modes(x, modes, sifts):
    peer = PyEMD.EMD(svar_thr=0, range_thr=0, total_power_thr=0, MAX_ITERATION=sifts + 1)
    peer.emd(x.numpy(), max_imf=modes)
    return torch.tensor(np.pad(peer.imfs, [(0, modes - len(peer.imfs)), (0, 0)]))


@pytest.mark.parametrize(("steps", "sifts"), [(20, 999), (255, 999), (64, 2)])
def test_emd_matches_pyemd(log_flow, steps, sifts):
    windows = log_flow.unfold(0, steps, 1700)
    expected = torch.stack([pyemd_modes(x, 5, sifts) for x in windows])
    assert_close(EMD(5, sifts)(windows)[:, :-1], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("steps", "sifts"), [(4, 9), (12, 999), (65, 6)])
def test_emd_kernel_matches_torch_in_value_and_gradient(log_flow, noise, steps, sifts):
    noisy = log_flow.unfold(0, steps, 500)[:60].reshape(30, 2, steps).clone().requires_grad_()
    weights, results = noise(30, 3, steps), []
    for find_modes in (lambda x, *settings: MeanModes.apply(Sifter(*settings), x), torch_mean_modes):
        modes = find_modes(noisy, 3, sifts)
        results.append([modes, *torch.autograd.grad(modes, noisy, weights)])
    assert_close(*results, rtol=0, atol=1e-10)


def test_emd_of_a_long_record_matches_pyemd(noise):
    """Thousands of knots, whose minors must be scaled down on the way."""
    x = noise(3001)
    assert_close(EMD(1, 2)(x)[:1], pyemd_modes(x, 1, 2), rtol=0, atol=1e-9)


def test_emd_leaves_a_recession_in_the_rest():
    x = torch.linspace(3, 0, 50).exp()
    assert torch.equal(EMD(2)(x), torch.stack([0 * x, 0 * x, x]))


def test_eemd_matches_pyemd_under_the_same_noise(log_flow):
    x = log_flow[:255]
    peer = PyEMD.EEMD(trials=6, parallel=False, svar_thr=0, MAX_ITERATION=11)
    peer.noise_seed(7)
    expected = torch.tensor(peer.eemd(x.numpy(), max_imf=3)[:3])
    assert_close(EEMD(3, trials=6, seed=7)(x)[:3], expected, rtol=0, atol=1e-9)
    assert not torch.allclose(EEMD(3, trials=6, seed=8)(x)[:3], expected, atol=1e-3)


@pytest.mark.parametrize("tol", [0, 1e-3])
def test_vmd_sorts_modes_that_crossed_in_value_and_gradient(log_flow, both_ways, tol):
    smooth = SSA(window=30, rank=8)(log_flow.unfold(0, 96, 3000))[:, 0]
    modes, unsorted = VMD(tol=tol)(smooth), VMD(tol=tol, order="start")(smooth)
    assert not torch.equal(modes, unsorted)
    assert torch.equal(modes[:, :-1].sort(1).values, unsorted[:, :-1].sort(1).values)
    assert_close(*both_ways(VMD(sweeps=30, tol=tol), smooth), rtol=1e-6, atol=1e-6)


def test_vmd_keeps_the_order_that_its_weights_were_saved_with(caplog):
    def network(**settings):
        return torch.nn.Sequential(VMD(**settings), torch.nn.Linear(8, 1))

    released, loaded, again = network(), network(), network()
    loaded.load_state_dict({name: value.detach() for name, value in released.named_parameters()})
    again.load_state_dict(loaded.state_dict())
    assert (loaded[0].order, again[0].order) == ("start", "start")
    assert caplog.text.count("unsorted") == 1
    again.load_state_dict(released.state_dict())
    assert again[0].order == pickle.loads(pickle.dumps(again))[0].order == "frequency"
    del again[0].order
    assert pickle.loads(pickle.dumps(again))[0].order == "start"
