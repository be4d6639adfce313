"""rivers-1 and records-1 together, for daily flow past ten days or with other gauges."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchhydro.pretrained.family import (
    Family,
    Future,
    Output,
    Predictor,
    QuantileFunction,
    Record,
    Setup,
    Tuning,
    in_turns,
)
from torchhydro.pretrained.records1.family import Records1
from torchhydro.pretrained.records1.series import ratio
from torchhydro.pretrained.rivers1.family import Rivers1

_NEAR, _FAR = Rivers1(), Records1()
_NEAR_LEADS = _NEAR.requirements.longest_horizon
# Of the last day that rivers-1 forecasts, this share is carried to each day after.
_CARRIED = 0.7


class Joined(Family):
    name = f"{_NEAR.name}+{_FAR.name}"
    parts = (_NEAR.name, _FAR.name)
    requirements = replace(
        _NEAR.requirements, longest_horizon=_FAR.requirements.longest_horizon, reads_other_inputs=True
    )

    def network(self, sizes: dict[str, Any]) -> nn.ModuleDict:
        return nn.ModuleDict({family.name: family.network(sizes[family.name]) for family in (_NEAR, _FAR)})

    def predictor(self, network: nn.ModuleDict, setup: Setup, rivers: int | None) -> Predictor:
        return JoinedPredictor(network, setup, rivers)

    def default_horizon(self, step_days: float) -> int:
        return _NEAR.default_horizon(step_days)

    def fewest_steps(self, step_days: float) -> int:
        return _NEAR.fewest_steps(step_days)


def _near_share(setup: Setup, is_tuned: bool) -> float:
    """The share of rivers-1 in the first ten days. It makes more of rain ahead, and reads gauges only once tuned."""
    if not setup.others_ahead and setup.horizon > _NEAR_LEADS:
        # Asking for more days does not change the first ten.
        return 1.0
    if setup.rain_ahead:
        return 0.75
    return 0.3 if setup.others_ahead and not is_tuned else 0.5


class JoinedPredictor(Predictor):
    """Mixes the two for ten days, and then hands over to records-1 by degrees."""

    def __init__(self, network: Any, setup: Setup, rivers: int | None) -> None:
        super().__init__(network, setup)
        near_setup = setup._replace(horizon=min(setup.horizon, _NEAR_LEADS))
        self.near = _NEAR.predictor(network[_NEAR.name], near_setup, rivers)
        self.far = _FAR.predictor(network[_FAR.name], setup, rivers)
        self.near_share = _near_share(setup, is_tuned=rivers is not None)

    @property
    def export_steps(self) -> int:
        return self.far.export_steps

    @property
    def needs_time(self) -> bool:
        return True

    @property
    def usual_shares(self) -> tuple[float, ...]:
        return self.far.usual_shares

    def forward(
        self, record: Record, origins: np.ndarray, river: Tensor, future: Future | None, is_forecast: bool
    ) -> Output:
        near_future = future and Future(*(values[..., :_NEAR_LEADS] for values in future))
        near = self.near(record, origins, river, near_future, is_forecast)
        far = self.far(record, origins, river, future, is_forecast)
        course = far.means.mean(-1, keepdim=True)

        def distribution(tuned_share: Tensor) -> QuantileFunction:
            of_near, of_far = near.distribution(tuned_share), far.distribution(tuned_share)
            return lambda chances, some: self._joined(
                of_near(chances, some), of_far(chances, some), course[..., some, :, :]
            )

        past_means = None
        if near.past_means is not None and far.past_means is not None:
            steps = min(len(near.past_means), len(far.past_means))
            near_past, far_past = (means[-steps:, :, None] for means in (near.past_means, far.past_means))
            past_means = self._joined(near_past, far_past, far_past)[..., 0]
        return Output(self._joined(near.means, far.means, course), distribution, far.ceiling, past_means)

    def _joined(self, near: Tensor, far: Tensor, course: Tensor) -> Tensor:
        """From `(..., lead, any)` means or quantiles. `course` is the mean of records-1, `(..., lead, 1)`."""
        first = far[..., :_NEAR_LEADS, :].lerp(near.double(), self.near_share)
        if self.setup.horizon <= _NEAR_LEADS:
            return first
        # The tenth day's values follow the later course: by its ratio in a fall, and by its difference in a rise.
        tenth, later = course[..., _NEAR_LEADS - 1, None, :], course[..., _NEAR_LEADS:, :]
        carried = first[..., -1:, :] * (1 - ratio((tenth - later).clamp(min=0), tenth)) + (later - tenth).clamp(min=0)
        days = torch.arange(1, later.shape[-2] + 1, dtype=torch.float64, device=far.device)
        return torch.cat([first, far[..., _NEAR_LEADS:, :].lerp(carried, _CARRIED ** days[:, None])], -2)

    def tuning(self, records: Iterator[Record], lengths: list[int], epochs: int, seed: int) -> Tuning | None:
        """The two take turns, each at its own pace."""
        whole, spare = list(records), self.setup.horizon - self.near.setup.horizon
        trimmed = (record.between(0, record.target.shape[-1] - spare) for record in whole)
        both = [self.near.tuning(trimmed, lengths, epochs, seed), self.far.tuning(iter(whole), lengths, epochs, seed)]
        return in_turns(both)
