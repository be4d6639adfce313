"""Autoregression."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchhydro.baselines.common import plain
from torchhydro.heads.linear import Linear
from torchhydro.settings import Count, SearchSpace, checked


class AR(Linear):
    """An autoregression: a least squares fit to the latest values, with one equation for each lead.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        order: How many of the latest values to use, unless data.lags is given.
        intercept: Fit a constant too. Without one, the forecast is a weighted sum of the latest values as observed.
    """

    search_space: ClassVar[SearchSpace] = {"order": {"low": 1, "high": 30}}
    univariate = True

    @checked
    def __init__(self, features: int, outputs: int, order: Count = 7, intercept: bool = True) -> None:
        super().__init__(features, outputs, penalty=0.0)
        self.order = order
        self.intercept = intercept

    @torch.no_grad()
    def solve(self, x: Tensor, target: Tensor, weight: Tensor) -> None:
        if not self.intercept:
            # With each row's mirror image added, every mean is zero and the slopes are those through the origin.
            x, target, weight = torch.cat([x, -x]), torch.cat([target, -target]), torch.cat([weight, weight])
        super().solve(x, target, weight)

    def config_defaults(self) -> dict[str, Any]:
        if self.intercept:
            return {**plain("standard"), "data.lags": self.order}
        # Centring the values would bring a constant back.
        return {**plain("none"), "data.lags": self.order, "model.standardize": False}
