"""Puts a compiled transform, and its compiled gradient, under autograd."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhydro.layers._batch import kernel_can_read


class Versions(NamedTuple):
    """One transform of some tensors. `gradient` takes the output's gradient, which inputs want one, and the inputs."""

    by_torch: Callable[..., Tensor]
    by_kernel: Callable[..., Tensor]
    gradient: Callable[..., Sequence[Tensor | None]]

    def given(self, **settings: Any) -> "Versions":
        return Versions._make(partial(version, **settings) for version in self)


class Compiled(torch.autograd.Function):
    """`Compiled.apply(versions, *inputs)`. It stores the inputs alone: the backward pass works the rest out again."""

    @staticmethod
    def forward(ctx: Any, versions: Versions, *inputs: Tensor) -> Tensor:
        ctx.versions = versions
        ctx.save_for_backward(*inputs)
        return versions.by_kernel(*inputs)

    @staticmethod
    def backward(ctx: Any, by_output: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if kernel_can_read(by_output) and not torch.is_grad_enabled():
            return None, *ctx.versions.gradient(by_output, wanted, *inputs)
        # Second derivatives and batched gradients need torch's own operations.
        return None, *_by_autograd(ctx.versions.by_torch, by_output, wanted, *inputs)


def _by_autograd(
    transform: Callable[..., Tensor], by_output: Tensor, wanted: Sequence[bool], *inputs: Tensor
) -> list[Tensor | None]:
    """What `Versions.gradient` returns, by autograd."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view for each, or an input that was computed from another would count twice.
        own = [x.view_as(x) for x in inputs]
        sources = [x for x, want in zip(own, wanted, strict=True) if want]
        found = iter(torch.autograd.grad(transform(*own), sources, by_output, create_graph=again))
    return [next(found) if want else None for want in wanted]
