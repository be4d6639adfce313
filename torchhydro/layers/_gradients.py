"""Puts compiled transforms under autograd, and refuses the derivatives that would come out wrong."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import differentiated, kernel_can_read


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


def refuse_second_derivative(layer: str) -> NoReturn:
    raise TorchHydroError(
        f"{layer} has first derivatives only, and this asks for a second one through it. Detach the layer's output, or "
        "use a wavelet layer or VMD, which have both."
    )


def first_derivatives_only(x: Tensor, layer: str) -> Tensor:
    """Returns `x`, marked so that differentiating a derivative by `x` again raises an error that names `layer`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not differentiated(x):
        return x
    if torch._C._are_functorch_transforms_active():
        transforms = [entry.key().name for entry in torch._C._functorch.get_interpreter_stack()]
        if transforms.count("Jvp") > 1:  # which never reaches a Function's own rule
            refuse_second_derivative(layer)
    return _Marked.apply(x, layer)


class _Marked(torch.autograd.Function):
    """The identity. Its derivatives get a zero added, which ties them to `x` through `_Refusal`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, layer: str) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        x, ctx.layer = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, by_output: Tensor) -> tuple[Tensor, None]:
        return by_output + _Refusal.apply(*ctx.saved_tensors, ctx.layer), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent + _Refusal.apply(*ctx.saved_tensors, ctx.layer)


class _Refusal(torch.autograd.Function):
    """Zeros that raise an error if they are differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, layer: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.layer = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        refuse_second_derivative(ctx.layer)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        refuse_second_derivative(ctx.layer)
