"""Set pair analysis: the forecast is what followed the most similar stretches of the past."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchhydro.baselines.common import plain
from torchhydro.heads.base import SolvedHead
from torchhydro.heads.fitting import leads
from torchhydro.heads.kernels import rows_per_chunk
from torchhydro.settings import Annotated, Count, Field, SearchSpace, checked


class SPA(SolvedHead):
    """The similarity forecast of set pair analysis, on inputs cut into low, middle and high classes.

    Args:
        features: The width of its input.
        outputs: The number of leads.
        neighbours: How many of the best matches to average, weighted by connection. Ties with the last one count too.
        discrepancy: What an input in the adjacent class adds to a connection; the same class adds 1, the opposite -1.
    """

    search_space: ClassVar[SearchSpace] = {
        "neighbours": {"low": 1, "high": 30, "log": True},
        "discrepancy": {"low": -0.5, "high": 0.9},
    }
    differentiable = False
    univariate = True

    cuts: Tensor
    classes: Tensor
    successors: Tensor
    known: Tensor

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        neighbours: Count = 1,
        discrepancy: Annotated[float, Field(ge=-1, le=1)] = 0.5,
    ) -> None:
        super().__init__(features, outputs)
        self.neighbours, self.discrepancy = neighbours, discrepancy
        self.register_buffer("cuts", torch.zeros(2, features, dtype=self.precision))
        self.register_buffer("classes", torch.zeros(1, features, dtype=torch.int8))
        self.register_buffer("successors", torch.zeros(1, outputs, dtype=self.precision))
        self.register_buffer("known", torch.ones(1, outputs, dtype=torch.bool))

    def config_defaults(self) -> dict[str, Any]:
        return {**plain("none"), "model.standardize": False, "data.lags": 5}

    @torch.no_grad()
    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        successors = torch.stack([values for _, values, _ in leads(x, target, weight)], dim=1)
        used = (weight > 0).any(dim=1)
        x = x[used].double()
        mean = x.mean(dim=0)
        reach = (x - mean).abs().mean(dim=0) / 2
        self.cuts.copy_(torch.stack([mean - reach, mean + reach]))
        self.classes = self.classify(x).contiguous()
        self.successors = successors[used].to(self.successors)
        self.known = (weight[used] > 0).contiguous()

    def classify(self, x: Tensor) -> Tensor:
        """-1, 0 or 1 for classes I, II and III."""
        return (x > self.cuts[1]).to(torch.int8) - (x < self.cuts[0]).to(torch.int8)

    def connection(self, x: Tensor) -> Tensor:
        """`(rows, training rows)`, from -1 to 1."""
        new, old = self.classify(x).to(self.cuts.dtype), self.classes.to(self.cuts.dtype)
        # Whole-number counts are exact, so equal matches tie exactly.
        both_outer = new.abs() @ old.abs().T
        opposite = (both_outer - new @ old.T) / 2
        adjacent = new.abs().sum(dim=1, keepdim=True) + old.abs().sum(dim=1) - 2 * both_outer
        return 1 - ((1 - self.discrepancy) * adjacent + 2 * opposite) / self.features

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self._forecast(part) for part in x.split(rows_per_chunk(len(self.classes)))]).to(x.dtype)

    def describe(self) -> dict[str, Any]:
        return {"windows": len(self.classes), "cuts": self.cuts.tolist()}

    def _forecast(self, x: Tensor) -> Tensor:
        # The floor lets wholly opposite windows stand in when there are no others.
        membership = (0.5 + 0.5 * self.connection(x)).clamp(min=1e-5)
        forecasts = []
        for successors, known in zip(self.successors.T, self.known.T, strict=True):
            weights = membership * known
            last = weights.topk(min(self.neighbours, len(known)), dim=1).values[:, -1:]
            weights = weights * (weights >= last - 1e-6)
            forecasts.append(weights @ successors / weights.sum(dim=1))
        return torch.stack(forecasts, dim=1)
