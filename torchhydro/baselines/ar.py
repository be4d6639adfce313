"""Autoregression."""

from typing import Any, ClassVar

from torchhydro.baselines.common import plain
from torchhydro.heads.linear import Linear
from torchhydro.settings import Count, SearchSpace, checked


class AR(Linear):
    """Least squares on the latest values, with an intercept and one equation per lead.

    Args:
        features: The width of its input.
        outputs: The number of leads.
        order: How many of the latest values to use, unless data.lags is given.
    """

    search_space: ClassVar[SearchSpace] = {"order": {"low": 1, "high": 30}}
    univariate = True

    @checked
    def __init__(self, features: int, outputs: int, order: Count = 7) -> None:
        super().__init__(features, outputs, penalty=0.0)
        self.order = order

    def config_defaults(self) -> dict[str, Any]:
        return {**plain("standard"), "data.lags": self.order}
