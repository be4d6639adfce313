"""Every layer, head and whole model gives on a GPU what it gives on the CPU.

The `meta` device needs no hardware. It holds no values, but refuses a tensor that was left on the CPU.
To add a model, add to CASES a function that returns the module and the arguments of its `forward`.
"""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import torch
from lightning_utilities import apply_to_collection

from torchhydro import Forecaster, registry
from torchhydro.config import load_config
from torchhydro.data.panel import Column, InputLayout
from torchhydro.heads.base import SeriesHead, SolvedHead
from torchhydro.model.features import Batch
from torchhydro.model.network import Network
from torchhydro.pretrained.catalog import read_weights
from torchhydro.training.pretraining.rows import validation_rows

SMALL = {
    "ssa": {"window": 12, "rank": 3},
    "vmd": {"modes": 3, "sweeps": 3, "learn_alpha": True},
    "emd": {"modes": 2, "sifts": 2},
    "eemd": {"modes": 1, "trials": 2, "sifts": 1},
    "denoise": {"rule": "learnable"},
}


def layer(name):
    return registry.load(registry.LAYERS[name])(**SMALL.get(name, {})), [torch.randn(3, 40).sinh()]


def head(name):
    module = registry.load(registry.HEADS[name])(4, 3)
    x = torch.randn((40, 5, 4) if module.reads_sequence else (40, 4), dtype=module.precision)
    if isinstance(module, SolvedHead):
        module.solve(x, x[:, :3].sin(), torch.ones_like(x[:, :3]))
    return module, [x]


def pooled_network():
    config = load_config({"model": {"layers": [{"type": "learnable_wavelet", "levels": 2}], "head": "mlp"}})
    network = Network(config, InputLayout([Column("flow", 3)], 32, 2, 3), 2, 4, True, None)
    return network, [Batch([torch.randn(5, 1, 32)], torch.randn(5, 2), torch.arange(5) % 4)]


class ShippedModel(torch.nn.Module):
    """The shipped weights, with one tensor for an output."""

    def __init__(self):
        super().__init__()
        self.network = read_weights("rivers-1").network

    def forward(self, inputs):
        mean, knots = self.network(inputs)
        return torch.cat([mean[..., None], knots], -1)


def pretrained():
    record = np.random.default_rng(0).exponential(5, (3, 400))
    return ShippedModel(), [validation_rows(record, decompose=True).inputs.at(slice(5))]


# A statistical head such as ARIMA runs in NumPy, and is never given a device.
HEADS = [name for name, path in registry.HEADS.items() if not issubclass(registry.load(path), SeriesHead)]
CASES = {
    **{name: partial(layer, name) for name in registry.LAYERS},
    **{name: partial(head, name) for name in HEADS},
    "pooled_network": pooled_network,
    "pretrained": pretrained,
}


def gpu(name, present):
    return pytest.param(name, marks=[pytest.mark.gpu, pytest.mark.skipif(not present, reason=f"no {name} device")])


def step(module, inputs, device, dtype):
    """The output, and the gradient of every input and weight that has one."""
    module = deepcopy(module).to(device, dtype)
    leaves = [weight for weight in module.parameters() if weight.requires_grad]

    def moved(tensor):
        if not tensor.is_floating_point():
            return tensor.to(device)
        leaves.append(tensor.detach().to(device, dtype).requires_grad_())
        return leaves[-1]

    # Training mode, as cuDNN's LSTM has no gradient otherwise, but without the chance of dropout.
    for part in module.train().modules():
        if isinstance(part, torch.nn.Dropout):
            part.eval()
    output = module(*apply_to_collection(inputs, torch.Tensor, moved))
    gradients = torch.autograd.grad(output.square().sum(), leaves, allow_unused=True) if output.requires_grad else ()
    return [output, *(gradient for gradient in gradients if gradient is not None)]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "device", ["meta", gpu("cuda", torch.cuda.is_available()), gpu("mps", torch.backends.mps.is_available())]
)
def test_a_device_gives_what_the_cpu_does(case, device):
    torch.manual_seed(0)
    module, inputs = CASES[case]()
    dtype, tolerance = (torch.float32, 1e-2) if device == "mps" else (torch.float64, 1e-6)
    try:
        found = step(module, inputs, device, dtype)
    except (NotImplementedError, TypeError) as error:
        if device != "mps" or "MPS" not in str(error):
            raise
        pytest.skip(f"Apple's GPUs cannot run this, so `auto` leaves it on the CPU: {error}")
    for there, here in zip(found, step(module, inputs, "cpu", dtype), strict=True):
        assert (there.device.type, there.shape, there.dtype) == (device, here.shape, here.dtype)
        if device != "meta":
            torch.testing.assert_close(there.cpu(), here, rtol=tolerance, atol=tolerance * here.abs().max().item())


@pytest.mark.parametrize(
    "device", [gpu("cuda", torch.cuda.is_available()), gpu("mps", torch.backends.mps.is_available())]
)
def test_a_model_trained_on_a_gpu_forecasts_as_one_from_the_cpu(river, device):
    def forecasts(accelerator):
        settings = {"model.head": {"type": "mlp", "dropout": 0}, "training.epochs": 2}
        return Forecaster(None, settings | {"training.accelerator": accelerator}).fit(river()).hindcast(river())

    np.testing.assert_allclose(forecasts(device)["predicted"], forecasts("cpu")["predicted"], rtol=0.02)
