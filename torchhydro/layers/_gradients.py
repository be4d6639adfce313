"""Connects the compiled kernels to autograd, and raises an error for derivatives that a layer would get wrong.

Here and in the kernels, a name such as `by_x` means the gradient of the loss with respect to x.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchhydro.errors import TorchHydroError
from torchhydro.layers._batch import differentiated, kernel_can_read


class Versions(NamedTuple):
    """Three functions for one transform of some input tensors."""

    by_torch: Callable[..., Tensor]
    """The transform in torch operations."""
    by_kernel: Callable[..., Tensor]
    """The same transform by a compiled kernel."""
    gradient: Callable[..., Sequence[Tensor | None]]
    """The kernel's backward pass: `gradient(by_output, wanted, *inputs)` gives the gradient of each wanted input."""

    def given(self, **settings: Any) -> "Versions":
        """The same functions with these keyword arguments bound."""
        return Versions._make(partial(version, **settings) for version in self)


class Compiled(torch.autograd.Function):
    """`Compiled.apply(versions, *inputs)` runs a kernel under autograd.

    Only the inputs are stored. The backward pass computes again whatever else it needs.
    """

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
    """The gradient of each `wanted` input of `transform`, and None for the others, computed by autograd."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view for each, or an input that was computed from another would count twice.
        views = [x.view_as(x) for x in inputs]
        sources = [x for x, want in zip(views, wanted, strict=True) if want]
        gradients = iter(torch.autograd.grad(transform(*views), sources, by_output, create_graph=keep_graph))
    return [next(gradients) if want else None for want in wanted]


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
