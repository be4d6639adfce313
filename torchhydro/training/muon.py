"""Muon (Jordan et al. 2024): momentum whose steps are made nearly orthogonal, with Adam for what is not a matrix.

PyTorch's own works in bfloat16, which most CPUs only emulate, and takes matrices alone.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_MOMENTUM = 0.95


class Muon(torch.optim.AdamW):
    """AdamW, but for the parameter groups marked `orthogonal`."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"] if group.get("orthogonal") else []:
                if weight.grad is None:
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                self.state[weight].setdefault("step", torch.zeros(()))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                direction = orthogonalize(weight.grad.lerp(momentum, _MOMENTUM).flatten(0, -2)).view_as(weight)
                # Sized like one of Adam's steps, so that both take the same learning rate.
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction, alpha=group["lr"] * 0.2 * max(weight.shape) ** 0.5)
                weight.grad = None
        super().step()
        return loss


def orthogonalize(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalize(matrix.T).T.contiguous()
    a, b, c = _NEWTON_SCHULZ
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
