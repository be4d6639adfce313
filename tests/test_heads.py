import pytest
import torch

from torchhydro import TorchHydroError, registry
from torchhydro.config import load_config
from torchhydro.data.panel import Column, InputLayout
from torchhydro.heads import MLP
from torchhydro.model.features import Batch
from torchhydro.model.network import Network

DIFFERENTIABLE = [name for name, path in registry.HEADS.items() if registry.load(path).differentiable]


def head_and_input(name):
    torch.manual_seed(0)
    head = registry.load(registry.HEADS[name])(4, 3).eval()
    x = torch.randn((40, 5, 4) if head.reads_sequence else (40, 4), dtype=head.precision)
    if hasattr(head, "solve"):
        head.solve(x, x[:, :3].sin(), torch.ones_like(x[:, :3]))
    return head, x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_a_head_follows_its_device_and_dtype(name, dtype):
    head, x = head_and_input(name)
    output = head.to("meta", dtype)(x.to("meta", dtype))
    assert (output.shape, output.dtype, output.device.type) == ((40, 3), dtype, "meta")


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_a_head_treats_rows_apart_and_passes_gradients(name):
    head, x = head_and_input(name)
    head, x = head.double(), x.double()
    torch.testing.assert_close(head(x)[:2], head(x[:2]))
    assert torch.autograd.gradcheck(head, x[:2].clone().requires_grad_())


def test_a_whole_network_runs_on_the_meta_device():
    config = load_config({"model": {"layers": [{"type": "learnable_wavelet", "levels": 2}]}})
    network = Network(config, InputLayout([Column("flow", 3)], 32, 2, 3), 2, 4, True, None).to("meta")
    with torch.device("meta"):
        batch = Batch([torch.empty(5, 1, 32)], torch.empty(5, 2), torch.empty(5, dtype=torch.int32))
    assert network(batch).shape == (5, 2)


def test_ensemble_members_differ_and_learn_apart():
    head = MLP(4, 1, ensemble=3).eval()
    members = head.members(torch.randn(6, 4))
    assert not torch.allclose(members[0], members[1])
    members[0].sum().backward()
    assert all(weight.grad[0].any() and not weight.grad[1:].any() for weight in head.weights)


def test_a_bad_setting_is_named():
    with pytest.raises(TorchHydroError, match=r"MLP\(hidden=0\)"):
        MLP(4, 1, hidden=0)


def test_descriptors_can_scale_how_strongly_a_river_answers():
    head = MLP(3, 1, depth=1, ensemble=1).eval()
    head.use_river_embedding(1)
    with torch.no_grad():
        head.weights[0][:, -1] = 0
        head.gains.fill_(1)
    x = torch.randn(6, 2)
    plain, doubled = (head(torch.cat([x, torch.full((6, 1), descriptor)], 1)) for descriptor in (0.0, 1.0))
    torch.testing.assert_close(doubled, 2 * plain)
