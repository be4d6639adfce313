"""Singular spectrum analysis that learns how much of each component is signal."""

from typing import Annotated, ClassVar

import torch
from torch import Tensor, nn

from torchhydro.layers._batch import with_rest
from torchhydro.layers.base import Layer
from torchhydro.layers.ssa import SSA
from torchhydro.settings import Count, Field, SearchSpace, checked


class LearnableSSA(Layer):
    """SSA whose signal is a weighted sum of the leading components. Each weight starts at 1, which is plain SSA.

    Args:
        window: The embedding length, in steps: about the longest period that can be separated from the trend.
        rank: The number of leading components that get a weight.
    """

    search_space: ClassVar[SearchSpace] = SSA.search_space

    @checked
    def __init__(self, window: Annotated[int, Field(ge=2, le=4096)] = 90, rank: Count = 20) -> None:
        super().__init__()
        self.window, self.rank = window, rank
        self._shortest = SSA(window, rank).shortest
        self.components = SSA(window, groups=[[number] for number in range(1, rank + 1)])
        self.weights = nn.Parameter(torch.ones(rank))

    @property
    def names(self) -> list[str]:
        return ["signal", "rest"]

    @property
    def shortest(self) -> int:
        return self._shortest

    def forward(self, x: Tensor) -> Tensor:
        return self.weigh(self.components(x))

    def weigh(self, components: Tensor) -> Tensor:
        """The learnable part of `forward`. Training calls it on stored components, to decompose each window only once.

        Args:
            components: `(..., rank + 1, time)`, from `self.components`: each leading component, then the rest.

        Returns:
            `(..., 2, time)`: the signal and the rest.
        """
        signal = (components[..., :-1, :] * self.weights.to(components.dtype)[:, None]).sum(-2, keepdim=True)
        return with_rest(components.sum(-2), signal)

    def learnt(self) -> dict[str, Tensor]:
        return {"component_weights": self.weights.detach().clone()}
