"""Linear regression, solved in one step."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchhydro.heads.base import SolvedHead, targets_by_lead
from torchhydro.settings import NonNegative, SearchSpace, checked


class Linear(SolvedHead):
    """Linear regression with an intercept and a ridge penalty.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        penalty: The ridge penalty. The sum of the squared coefficients, for standardised features, is multiplied by it
            the mean squared error.
    """

    search_space: ClassVar[SearchSpace] = {"penalty": {"low": 1e-8, "high": 1.0, "log": True}}

    @checked
    def __init__(self, features: int, outputs: int, penalty: NonNegative = 1e-8) -> None:
        super().__init__(features, outputs)
        self.penalty = penalty
        self.weight = nn.Parameter(torch.zeros(outputs, features, dtype=self.precision))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=self.precision))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight.to(x.dtype), self.bias.to(x.dtype))

    @torch.no_grad()
    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        x = x.double()
        for lead, values, weights in targets_by_lead(x, target, weight):
            share = weights / weights.sum()
            if lead == 0 or not torch.equal(weight[:, lead], weight[:, lead - 1]):
                centre = share @ x
                centred = x - centre
                inverse = self._inverse_covariance(centred.T @ (centred * share[:, None]), centre)
            mean = share @ values
            slopes = inverse @ (centred.T @ (share * (values - mean)))
            self.weight[lead] = slopes
            self.bias[lead] = mean - centre @ slopes

    def describe(self) -> dict[str, Any]:
        return {"coefficients": self.weight.tolist(), "intercept": self.bias.tolist()}

    def _inverse_covariance(self, covariance: Tensor, centre: Tensor) -> Tensor:
        spread = covariance.diagonal().sqrt()
        # A feature that varies only by rounding gets no coefficient.
        scale = torch.where(spread > 1e-10 * centre.abs(), 1 / spread, 0)
        scales = scale[:, None] * scale
        ridge = self.penalty * torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
        return torch.linalg.pinv(covariance * scales + ridge, rtol=1e-13, hermitian=True) * scales
