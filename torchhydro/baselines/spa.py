"""Set pair analysis: the forecast is what followed the most similar stretches of the past."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchhydro.baselines.common import plain
from torchhydro.heads.base import SolvedHead, targets_by_lead
from torchhydro.heads.kernels import rows_per_chunk
from torchhydro.settings import Annotated, Count, Field, SearchSpace, checked


class SPA(SolvedHead):
    """Set pair analysis: finds the past windows that are most like the latest, and averages what followed them.

    Each value is classed as low, middle or high. The similarity of two windows, called their connection, is the mean
    of a score for each pair of classes.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        neighbours: How many of the most similar windows to average, weighted by their similarity. Any that tie with the
            last of them are included.
        discrepancy: The score for two values in neighbouring classes (low, middle or high). Two in the same class score
            1, and a low with a high scores -1.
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
        successors = torch.stack([values for _, values, _ in targets_by_lead(x, target, weight)], dim=1)
        used = (weight > 0).any(dim=1)
        x = x[used].double()
        mean = x.mean(dim=0)
        reach = (x - mean).abs().mean(dim=0) / 2
        self.cuts.copy_(torch.stack([mean - reach, mean + reach]))
        self.classes = self.classify(x).contiguous()
        self.successors = successors[used].to(self.successors)
        self.known = (weight[used] > 0).contiguous()

    def classify(self, x: Tensor) -> Tensor:
        """The class of each value in `(rows, features)`: -1 for low, 0 for middle and 1 for high."""
        return (x > self.cuts[1]).to(torch.int8) - (x < self.cuts[0]).to(torch.int8)

    def connection(self, x: Tensor) -> Tensor:
        """The `(rows, training rows)` similarity of each row of `x` to each training window, from -1 to 1."""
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

    def analogues(self, x: Tensor) -> dict[str, Tensor]:
        """How each row of `x` matches each training window, as `(rows, training rows)` tensors by name.

        They are the shares of inputs in the same, the adjacent and the opposite class, the connection that those give,
        and the window's weight in the forecast of the first lead.
        """
        apart = (self.classify(x)[:, None] - self.classes).abs()
        shares = {name: (apart == gap).double().mean(-1) for gap, name in enumerate(["same", "adjacent", "opposite"])}
        connection = self.connection(x)
        weights = self._weights(connection, self.known[:, 0])
        return shares | {"connection": connection, "weight": weights / weights.sum(dim=1, keepdim=True)}

    def _weights(self, connection: Tensor, known: Tensor) -> Tensor:
        # The floor lets wholly opposite windows stand in when there are no others.
        weights = (0.5 + 0.5 * connection).clamp(min=1e-5) * known
        last = weights.topk(min(self.neighbours, len(known)), dim=1).values[:, -1:]
        return weights * (weights >= last - 1e-6)

    def _forecast(self, x: Tensor) -> Tensor:
        connection, forecasts = self.connection(x), []
        for successors, known in zip(self.successors.T, self.known.T, strict=True):
            weights = self._weights(connection, known)
            forecasts.append(weights @ successors / weights.sum(dim=1))
        return torch.stack(forecasts, dim=1)
