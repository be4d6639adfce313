"""What every layer of ours promises."""

import inspect
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from torchhydro import layers, registry
from torchhydro.errors import TorchHydroError
from torchhydro.layers import _batch

# A layer is tested with its defaults unless it is listed here, to keep it quick or to reach its other branches.
SETTINGS = {
    "modwt": [{}, {"wavelet": "la8", "levels": 2, "boundary": "causal"}],
    "modwt_mra": [{}, {"wavelet": "c6", "boundary": "symmetric"}],
    "dwt": [{}, {"wavelet": "c12", "boundary": "constant"}],
    "ssa": [{"window": 12, "rank": 3}, {"window": 12, "share": 0.8}, {"window": 12, "groups": [[1], [2, 4]]}],
    "learnable_wavelet": [{}, {"wavelet": "d4", "levels": 2}],
    "learnable_ssa": [{"window": 12, "rank": 3}],
    "vmd": [{"modes": 3, "sweeps": 20}, {"modes": 3, "sweeps": 20, "tau": 0.5, "tol": 1e-3, "learn_alpha": True}],
    "emd": [{"modes": 2}],
    "eemd": [{"modes": 2, "trials": 3, "sifts": 2}],
    "denoise": [{}, {"rule": "hard", "noise": "each"}, {"rule": "learnable", "factor": 0.3}],
    "ebayes": [{}, {"rule": "hard"}],
}
CASES = [(name, settings) for name in registry.LAYERS for settings in SETTINGS.get(name, [{}])]


@pytest.fixture(params=CASES, ids=lambda case: "-".join(map(str, [case[0], *case[1].values()])))
def build(request):
    name, settings = request.param
    return lambda: registry.load(registry.LAYERS[name])(**settings)


@pytest.fixture
def layer(build):
    return build()


def signals(*shape):
    """Heavy-tailed, so that thresholds keep some values and drop others."""
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).sinh()


def output_shape(layer, *shape):
    return shape if layer.names is None else (*shape[:-1], len(layer.names), shape[-1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_shape_keeps_its_length_and_dtype(layer, dtype):
    for shape in [(1,), (2, 2), (3,), (2, 5), (2, 3, 37), (0, 16), (64,)]:
        x = signals(*shape).to(dtype)
        original = x.clone()
        out = layer(x)
        assert (out.shape, out.dtype) == (output_shape(layer, *shape), dtype)
        assert out.isfinite().all()
        assert torch.equal(x, original)


def test_components_add_up_exactly_when_the_layer_says_so(layer):
    x = signals(3, 61)
    total = layer(x) if layer.names is None else layer(x).sum(-2)
    assert torch.allclose(total, x, rtol=0, atol=1e-10) == (layer.additive and layer.names is not None)


def test_newest_sample_counts(layer):
    x = signals(61)
    flood = torch.cat([x[:-1], x[-1:] + 50])
    assert (layer(flood) - layer(x))[..., -1].abs().max() > 1


def test_window_ignores_the_rest_of_its_batch(layer, monkeypatch):
    x = signals(48, 6).T * torch.tensor([1, 1e6, 1e-6, 0, 1, 1]).unsqueeze(1)
    x[4, 20] = torch.nan
    with torch.no_grad():
        alone = torch.stack([layer(row) for row in x])
        assert alone[4].isnan().any()
        assert_close(layer(x), alone, rtol=1e-8, atol=1e-12, equal_nan=True)
        monkeypatch.setattr(_batch, "CACHED_VALUES", 1)
        assert_close(layer(x), alone, rtol=1e-8, atol=1e-12, equal_nan=True)


def test_recording_gradients_changes_no_value(layer, monkeypatch):
    x = signals(3, 40)
    with torch.no_grad():
        expected = layer(x)
    monkeypatch.setattr(_batch, "CACHED_VALUES", 1)
    assert_close(layer(x.requires_grad_()), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dry_and_constant_windows_have_tame_gradients(layer, dtype):
    x = torch.tensor([[0.0] * 45, [3.7] * 45, [-6.9] * 45, [0.0] * 44 + [2.0]], dtype=dtype, requires_grad=True)
    out = layer(x)
    assert out.isfinite().all()
    assert (out[0] == 0).all()
    (out * signals(*out.shape)).sum().backward()
    for tensor in [x, *layer.parameters()]:
        assert tensor.grad.abs().max() < 1e4


def test_gradient_matches_finite_differences(layer):
    assert torch.autograd.gradcheck(layer, signals(2, 33).requires_grad_(), fast_mode=True, eps=1e-7)


def test_gradient_of_parameters_matches_finite_differences(layer):
    x = signals(2, 33)
    assert bool(layer.learnt()) == bool(list(layer.parameters()))
    for name, start in layer.named_parameters():
        value = (start.detach().double() + 0.1).requires_grad_()
        assert torch.autograd.gradcheck(lambda v, name=name: torch.func.functional_call(layer, {name: v}, x), value)


@pytest.mark.slow
def test_second_derivatives_are_right_or_refused(layer):
    x, direction = signals(2, 24)

    def loss(x):
        return layer(x).sin().sum()

    def gradient(x):
        return torch.autograd.grad(loss(x.requires_grad_()), x, create_graph=True)[0]

    def along(function):
        return lambda x: torch.func.jvp(function, (x,), (direction,))[1]

    ways = [
        lambda x: torch.autograd.grad(gradient(x) @ direction, x)[0] @ direction,
        lambda x: along(torch.func.grad(loss))(x) @ direction,
        lambda x: torch.func.grad(along(loss))(x) @ direction,
        along(along(loss)),
    ]
    expected = (gradient(x + 1e-6 * direction) - gradient(x - 1e-6 * direction)) @ direction / 2e-6
    for second_derivative in ways:
        if isinstance(layer, layers.SSA | layers.LearnableSSA | layers.EMD):
            with pytest.raises(TorchHydroError, match="first derivatives only"):
                second_derivative(x.clone())
        else:
            assert_close(second_derivative(x.clone()), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:.*torch.jit.script")
def test_torch_func_agrees_with_autograd(layer):
    x = signals(3, 24)
    assert_close(torch.vmap(layer, in_dims=1)(x.T), layer(x))
    tracked = x.clone().requires_grad_()
    (gradients,) = torch.autograd.grad(layer(tracked).sin().sum(), tracked)
    assert_close(torch.vmap(torch.func.grad(lambda row: layer(row).sin().sum()))(x), gradients)
    assert_close(torch.func.jacfwd(lambda row: layer(row).sin().sum())(x[0]), gradients[0])
    assert_close(
        torch.autograd.functional.jacobian(lambda row: layer(row).sin().sum(), x[0], vectorize=True), gradients[0]
    )


def test_under_autocast_a_layer_takes_a_linear_output_and_works_in_float32(layer):
    linear, x = torch.nn.Linear(40, 40), signals(3, 40).float()
    with torch.autocast("cpu", torch.bfloat16):
        half = linear(x)
        from_half, from_full, streamed = layer(half), layer(x), layer.stream(half)
    assert half.dtype == torch.bfloat16
    assert_close([from_half, from_full, streamed], [layer(half.float()), layer(x), layer.stream(half.float())])
    from_half.square().sum().backward()
    assert linear.weight.grad.isfinite().all()


def test_torch_alone_gives_what_the_kernels_give(layer, monkeypatch):
    """This is the path that a GPU takes."""
    x = torch.cat([signals(3, 40), torch.zeros(1, 40), torch.full((1, 40), torch.nan)])
    expected = layer(x)
    monkeypatch.setattr(_batch, "KERNEL_DEVICE", None)
    assert_close(layer(x), expected, rtol=0, atol=1e-10, equal_nan=True)


def test_meta_device(layer):
    out = layer.to("meta")(torch.empty(2, 3, 40, device="meta"))
    assert (out.shape, out.device.type, out.dtype) == (output_shape(layer, 2, 3, 40), "meta", torch.float32)


def test_float32_agrees_with_float64_and_rounds_no_constant(layer):
    x = signals(2, 40).float().double()
    exact = layer(x)
    assert_close(layer.float()(x.float()).double(), exact, rtol=0, atol=1e-4)
    assert torch.equal(layer.double()(x), exact)


def test_stream_holds_no_trace_of_later_values(layer):
    if layer.lookback is None:
        return
    x = signals(layer.lookback + 80)
    whole = layer.stream(x)
    for cut in (1, 7, layer.lookback + 33):
        assert torch.equal(layer.stream(x[:cut]), whole[..., :cut])
    assert_close(layer(x[-layer.lookback - 1 :])[..., -1], whole[..., -1], rtol=0, atol=1e-12)


def test_state_dict_holds_what_was_learnt_and_nothing_else(build):
    trained, fresh, x = build(), build(), signals(4, 40)
    weights = [name for name in trained.state_dict() if name != "_extra_state"]  # VMD's order
    assert weights == [name for name, _ in trained.named_parameters()]
    if not trained.learnt():
        return
    optimiser = torch.optim.Adam(trained.parameters(), 0.05)
    (trained(x) - 1).abs().mean().backward()
    optimiser.step()
    for name, value in trained.learnt().items():
        assert not torch.allclose(value, fresh.learnt()[name])
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh(x), trained(x))


def test_threads_may_share_a_layer(layer):
    batches = signals(4, 5, 40)
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(layer, batches)), list(map(layer, batches)))


@pytest.mark.parametrize(
    ("x", "message"),
    [([1.0], "as_tensor"), (torch.arange(9), "double"), (torch.zeros(3, 0), "one step"), (torch.zeros(()), "one step")],
)
def test_bad_input_is_explained(layer, x, message):
    with pytest.raises(TorchHydroError, match=message):
        layer(x)


@pytest.mark.parametrize("path", registry.LAYERS.values())
def test_settings_are_documented_and_searchable(path):
    kind = registry.load(path)
    assert getattr(layers, kind.__name__) is kind
    for name in inspect.signature(kind).parameters:
        assert f"{name}: " in kind.__doc__
        with pytest.raises(TorchHydroError, match=name):
            kind(**{name: "nonsense"})
    for name, space in kind.search_space.items():
        for value in space if isinstance(space, list) else (space["low"], space["high"]):
            assert kind(**{name: value}).shortest <= 256


@pytest.mark.parametrize("name", ["modwt", "modwt_mra", "atrous", "learnable_wavelet", "dwt", "denoise"])
def test_wavelets_export_with_any_batch_size(name):
    layer = registry.load(registry.LAYERS[name])(wavelet="d4", levels=2)
    exported = torch.export.export(layer, (signals(3, 21),), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    assert_close(exported.module()(signals(7, 21)), layer(signals(7, 21)))


def test_import_leaves_the_slow_libraries_for_first_use():
    code = "import sys, torchhydro.layers; print(sorted({'numba', 'ptwt', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
