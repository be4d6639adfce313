"""The pretrained part of an exported program."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhydro.data.panel import InputLayout
from torchhydro.model.pretrained import PretrainedMember
from torchhydro.pretrained.adapted import Distribution
from torchhydro.pretrained.inputs import WINDOW
from torchhydro.pretrained.intervals import ERROR_DAYS, around, quantiles_at


def latest(values: Tensor, steps: int) -> Tensor:
    """The last `steps` of a record of any length, with NaN before its start."""
    return pad(values, (steps, 0), value=torch.nan).index_select(-1, torch.arange(steps) + values.shape[-1])


class PretrainedProgram(nn.Module):
    """Forecasts from each day of the last year too, since their errors adapt the intervals."""

    def __init__(self, part: PretrainedMember, layout: InputLayout) -> None:
        super().__init__()
        self.part, self.network, self.layout = part, part.network, layout
        self.origins = ERROR_DAYS + layout.horizon + 1
        self.steps = WINDOW + self.origins + layout.horizon

    def forward(self, values: Tensor, day_of_year: Tensor, river: Tensor) -> tuple[Distribution, Tensor]:
        """The members' forecasts and their joint knots. As in `predict`, the weather ahead is a forecast."""
        horizon, network = self.layout.horizon, self.network
        columns = {}
        for at, column in enumerate(self.layout.columns):
            unknown = horizon - column.ahead - column.later
            series = values[:, at].where(values[:, at].isfinite(), torch.nan)
            columns[column.name] = pad(series, (0, unknown), value=torch.nan)[:, unknown:]
        origin = self.steps - horizon - 1
        day = day_of_year[:, None] + torch.arange(self.steps) - origin
        record = self.part.spec.record(self.part.config, columns, day.where(day > 0, (day - 1) % 365 + 1))
        days, newest = torch.arange(origin + 1 - self.origins, origin + 1), torch.tensor([self.origins - 1])
        found = network(record, days, newest, river, True)
        return found.now, network.widened_knots(found, river)

    def mean(self, now: Distribution, own: Tensor, river: Tensor) -> Tensor:
        return self.network.mean(now, own[:, None], river)[:, 0]

    def quantiles(
        self, now: Distribution, knots: Tensor, mean: Tensor, own: Tensor, levels: np.ndarray, river: Tensor
    ) -> Tensor:
        mixed = self.network.quantiles(quantiles_at(levels, knots, now.last, now.scale), own[:, None], river)
        return around(mean, mixed[:, 0], levels)
