from importlib.resources import files

import numpy as np
import pytest
import torch

from torchhydro.layers import _batch


@pytest.fixture(scope="session")
def log_flow():
    """Johns Creek: real flows, with the plateaus that a gauge's rounding leaves."""
    path = files("torchhydro") / "data/bundle/johns_creek.csv"
    return torch.tensor(np.loadtxt(str(path), delimiter=",", skiprows=1, usecols=1)).log()


@pytest.fixture
def noise():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, dtype=torch.float64, generator=generator)


@pytest.fixture
def both_ways(noise, monkeypatch):
    """A layer's output and its gradients by every input: from the kernels, and from autograd over torch alone."""

    def run(layer, *inputs):
        inputs, results = [x.clone().requires_grad_() for x in inputs], []
        weights = None
        for device in ("cpu", None):
            with monkeypatch.context() as patch:
                patch.setattr(_batch, "KERNEL_DEVICE", device)
                out = layer(*inputs)
                weights = noise(*out.shape).to(out) if weights is None else weights
                results.append([out, *torch.autograd.grad(out, inputs, weights)])
        return results

    return run
