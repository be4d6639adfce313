"""What records-1 is given: a batch of records, and what was known at each origin about the steps after it."""

from typing import NamedTuple

import torch
from torch import Tensor

DAY, WEEK, YEAR = 24.0, 168.0, 8765.82
"""In hours, as every duration here is."""
MONTH = YEAR / 12
MOST_LEADS = 240
RECENT = 512
"""The steps that count as lately."""


class Record(NamedTuple):
    """Series are float64 with NaN in gaps, in any unit. An input that a record lacks is all NaN."""

    target: Tensor
    """`(batch, step)`: flow or stage."""
    rain: Tensor
    """`(batch, step)`"""
    temperature: Tensor
    """`(batch, step)`"""
    gauges: Tensor
    """`(batch, gauge, step)`: any other inputs, such as upstream gauges. There is at least one."""
    first_step: Tensor
    """`(batch,)`: the first step's number on a fixed calendar, so that nothing turns on where a file starts."""
    is_flow: Tensor
    """`(batch,)`: whether zero is a floor. A flow that has been negative is treated like a stage from then on."""
    step_hours: float


class Ahead(NamedTuple):
    """The inputs at the steps after each origin, with NaN for what was not known."""

    rain: Tensor
    """`(batch, origin, step)`"""
    temperature: Tensor
    """`(batch, origin, step)`"""
    gauges: Tensor
    """`(batch, gauge, origin, step)`"""
    is_forecast: Tensor
    """`(batch, origin)`: whether these are forecasts, which have errors, and not measurements."""

    @classmethod
    def unknown(cls, record: Record, origins: Tensor, steps: int) -> "Ahead":
        """Nothing is known for `steps` steps after the `(batch, origin)` origins."""
        nothing = record.target.new_full((*origins.shape, steps), torch.nan)
        gauges = nothing[:, None].expand(-1, record.gauges.shape[1], -1, -1)
        return cls(nothing, nothing, gauges, torch.zeros_like(origins, dtype=torch.bool))
