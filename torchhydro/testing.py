"""Checks for a layer or a head of your own. Call them in a test; each failure is an `AssertionError` that says why."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from torchhydro import registry
from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Seasons, SeriesHead, SolvedHead
from torchhydro.layers.base import Layer
from torchhydro.model.custom_parts import wrap_custom
from torchhydro.model.leak_checks import looks_ahead, mixes_rows

__all__ = ["check_head", "check_layer"]

_WINDOW = 256
_ROWS, _STEPS, _FEATURES, _OUTPUTS = 40, 6, 5, 3


def check_layer(layer: Any, /, *, causal: bool = False, differentiable: bool = True, **settings: Any) -> None:
    """Check a layer's shapes, gradients, causality and saving.

    The output for one window must not depend on the other windows in its batch. If the layer has a `lookback`, an
    output must not depend on later steps, nor on more earlier steps than that. A layer without one is only ever given
    windows of the past, so it may read the whole window.

    Args:
        layer: The class, an instance, or the name that a config gives it.
        causal: Also require that no output depends on a later step, even though the layer has no `lookback`.
        differentiable: False for a layer that passes no gradient, and so must come before any that learns.
        settings: Keyword arguments for its constructor.

    Raises:
        AssertionError: A check failed. The message says which.
    """
    with _checking():
        build = _builder("layer", layer, (), settings)
        module = build().double()
        steps = max(_WINDOW, module.shortest, 2 * (module.lookback or 0) + 2)
        x = torch.randn(4, steps, dtype=torch.float64)
        with torch.no_grad():
            for given in (x, x[0], x.view(2, 2, steps), torch.zeros_like(x)):
                output = module(given)
                shape = given.shape if module.names is None else (*given.shape[:-1], len(module.names), steps)
                _require(output.shape == shape, f"Given {tuple(given.shape)}, it returns {tuple(output.shape)}.")
                _require(output.isfinite().all(), "It gives NaN or infinity, on a random or a constant window.")
            _require(len(set(module.names or [])) == len(module.names or []), "Two of its `names` are the same.")
            _require(not mixes_rows(module, x), "A window's output depends on the other windows in its batch.")
            _require(not (causal and looks_ahead(module, x)), "It looks ahead: later values change earlier outputs.")
            if module.lookback is not None:
                _require(not looks_ahead(module.stream, x), "It has a `lookback`, but looks ahead.")
                changed_long_ago = x.clone()
                changed_long_ago[:, : -module.lookback - 1] += 5
                same = torch.allclose(module(changed_long_ago)[..., -1], module(x)[..., -1])
                _require(
                    same, f"It depends on more earlier steps than its `lookback`. Raise that from {module.lookback}."
                )
        if differentiable:
            _check_gradients(module, x[:2])
        _check_saving(module, build().double(), x)


def check_head(head: Any, /, **settings: Any) -> None:
    """Check a head's shapes, gradients, causality and saving. No row's forecast may depend on another row.

    Args:
        head: The class, or the name that a config gives it.
        settings: Keyword arguments for its constructor, after `features` and `outputs`.

    Raises:
        AssertionError: A check failed. The message says which.
    """
    if isinstance(head, nn.Module):
        raise TorchHydroError("Give check_head the head's class, which it builds at a size of its own.")
    with _checking():
        build = _builder("head", head, (_FEATURES, _OUTPUTS), settings)
        module = build().double()
        if isinstance(module, SeriesHead):
            _check_series_head(module, build())
            return
        x = torch.randn(
            (_ROWS, _STEPS, _FEATURES) if module.reads_sequence else (_ROWS, _FEATURES), dtype=torch.float64
        )
        if isinstance(module, SolvedHead):
            module.solve(x, x[:, :_OUTPUTS].sin(), torch.ones_like(x[:, :_OUTPUTS]))
        with torch.no_grad():
            for given in (x, x[:1]):
                output = module(given)
                _require(output.shape == (len(given), _OUTPUTS), f"It returns the shape {tuple(output.shape)}.")
                _require(output.isfinite().all(), "It gives NaN or infinity.")
            members = module.members(x)
            _require(members.shape[1:] == (_ROWS, _OUTPUTS), f"Its members have the shape {tuple(members.shape)}.")
            _require(not mixes_rows(module, x), "A row's forecast depends on the other rows in its batch.")
        if module.differentiable:
            _check_gradients(module, x[:2])
        _check_saving(module, build().double(), x)


def _check_series_head(head: SeriesHead, fresh: SeriesHead) -> None:
    """Check the shapes, causality and saving of a head that fits a whole series. `fresh` is an unfitted copy."""
    values, seasons = 10 + torch.randn(120, dtype=torch.float64), Seasons(12, np.arange(120 + _OUTPUTS) % 12)
    head.fit(values.numpy(), seasons)
    forecasts = head.roll(values.numpy(), seasons)
    _require(forecasts.shape == (120, _OUTPUTS), f"Its roll returns the shape {forecasts.shape}.")
    _require(not looks_ahead(lambda x: torch.tensor(head.roll(x.numpy(), seasons)).T, values), "Its roll looks ahead.")
    fresh.load_state_dict(head.state_dict())
    same = np.allclose(fresh.roll(values.numpy(), seasons), forecasts, equal_nan=True)
    _require(same, "Once saved and loaded it gives other values. Keep what it fits in a buffer.")


def _builder(kind: str, part: Any, sizes: tuple[int, ...], settings: dict[str, Any]) -> Callable[[], Any]:
    """A function that makes a new module in eval mode from `part`, which is a class, an instance or a config's name.

    `sizes` are the constructor's first arguments: `(features, outputs)` for a head, and none for a layer.
    """

    def copy() -> nn.Module:
        module: Any = deepcopy(part)
        wrapper = wrap_custom(module.__class__, kind)
        if not isinstance(module, Layer):
            return wrapper(_module=module).eval()
        module.__class__ = wrapper
        return module.eval()

    if isinstance(part, nn.Module):
        return copy
    part_class = registry.find(kind, part) if isinstance(part, str) else wrap_custom(part, kind)
    return lambda: part_class(*sizes, **settings).eval()


def _check_gradients(module: nn.Module, x: Tensor) -> None:
    """Check the gradient against finite differences at `x`, and that it reaches every trainable parameter."""
    x = x.clone().requires_grad_()
    output = module(x)
    _require(output.requires_grad, "It passes no gradient. Look for detach(), item() or NumPy in forward.")
    matches = torch.autograd.gradcheck(module, x, eps=1e-7, fast_mode=True, raise_exception=False)
    _require(matches, "Its gradient differs from finite differences. Look for detach(), or for random numbers.")
    output.square().sum().backward()
    for name, weight in module.named_parameters():
        if weight.requires_grad:
            _require(weight.grad is not None and weight.grad.isfinite().all(), f"No finite gradient reaches {name}.")


@torch.no_grad()
def _check_saving(module: nn.Module, fresh: nn.Module, x: Tensor) -> None:
    """Check that `fresh`, once loaded with the saved state of `module`, gives the same output on `x`."""
    for weight in module.parameters():
        weight.add_(0.05 * torch.randn_like(weight))
    saved = safetensors.torch.save({name: tensor.contiguous().clone() for name, tensor in module.state_dict().items()})
    fresh.load_state_dict(safetensors.torch.load(saved))
    _require(
        torch.allclose(fresh(x), module(x), equal_nan=True),
        "Once saved and loaded it gives other values. Keep what is random or learnt in a parameter or a buffer.",
    )


def _require(holds: Any, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)


@contextmanager
def _checking() -> Iterator[None]:
    """Run a check with a fixed seed of its own, and report a `TorchHydroError` as a failed assertion."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        try:
            yield
        except TorchHydroError as error:
            raise AssertionError(str(error)) from None
