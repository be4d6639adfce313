"""Tells a pooled head which river it sees by the river's attributes, so that it can serve one that it has not met."""

import torch
from torch import Tensor, nn


class AttributeEmbedding(nn.Module):
    """A linear map from each river's standardised attributes to `features` numbers.

    An attribute is held within the range of the rivers that were trained on, beyond which nothing was learnt. One that
    is missing counts as their mean.
    """

    values: Tensor
    """`(river, attribute)`, as they were read."""
    statistics: Tensor
    """`(4, attribute)`: the training rivers' lowest, highest, mean and standard deviation."""

    def __init__(self, rivers: int, attributes: int, features: int) -> None:
        super().__init__()
        self.register_buffer("values", torch.zeros(rivers, attributes))
        self.register_buffer("statistics", torch.ones(4, attributes))
        self.weight = nn.Parameter(0.3 * torch.randn(attributes, features) / attributes**0.5)

    def learn_statistics(self, trained_on: Tensor) -> None:
        """From the rows of `values` that the boolean `trained_on` picks."""
        values = self.values[trained_on]
        mean = values.nanmean(0).nan_to_num(0.0)
        spread = (values - mean).square().nanmean(0).sqrt()
        values = values.where(~values.isnan(), mean)
        self.statistics.copy_(torch.stack([values.amin(0), values.amax(0), mean, spread.where(spread > 0, 1)]))

    def forward(self, river: Tensor) -> Tensor:
        """`(row, features)`, from each row's river number."""
        lowest, highest, mean, spread = self.statistics.unbind()
        standardised = (self.values.index_select(0, river).clamp(lowest, highest) - mean) / spread
        return standardised.nan_to_num(0.0) @ self.weight
