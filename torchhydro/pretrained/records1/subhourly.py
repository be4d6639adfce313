"""records-1 at steps under an hour: the first leads from every step, and later ones from one step in each hour.

The network reads the latest 32 steps, which at 15 minutes is too little of a large river's flood to look a day ahead.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhydro.pretrained.family import Future, Output, Predictor, QuantileFunction, Record, Setup, Tuning, in_turns
from torchhydro.pretrained.records1.network import RecordNetwork
from torchhydro.pretrained.records1.series import last_reading

_MOST_STRIDE = 12
# The fine forecast fades out between the first hour and this one.
_FINE_HOURS = 3


def stride_of(setup: Setup) -> int:
    """How many steps make about an hour, or 1 if the step is too long or the horizon too short for that to help."""
    stride = min(int(1 / 24 / setup.step_days + 1e-6), _MOST_STRIDE)
    return stride if stride > 1 and setup.horizon > _FINE_HOURS * stride else 1


class SubhourlyPredictor(Predictor):
    """`build` makes a predictor of `network` for a setup. One reads every step, and the other one step an hour."""

    def __init__(self, network: RecordNetwork, setup: Setup, build: Callable[[Setup], Predictor]) -> None:
        super().__init__(network, setup)
        self.stride = stride = stride_of(setup)
        self.fine = build(setup._replace(horizon=_FINE_HOURS * stride))
        self.hourly = build(setup._replace(step_days=setup.step_days * stride, horizon=setup.horizon // stride))

    @property
    def export_steps(self) -> int:
        return (self.hourly.export_steps + 1) * self.stride

    @property
    def needs_time(self) -> bool:
        return True

    @property
    def usual_shares(self) -> tuple[float, ...]:
        return self.fine.usual_shares

    def forward(
        self, record: Record, origins: np.ndarray, river: Tensor, future: Future | None, is_forecast: bool
    ) -> Output:
        stride, fine_leads = self.stride, self.fine.setup.horizon
        start = max(int(origins[0]) - self.fine.export_steps, 0)
        fine_future = future and Future(*(values[..., :fine_leads] for values in future))
        fine = self.fine(
            record.between(start, record.target.shape[-1]), origins - start, river, fine_future, is_forecast
        )
        # Origins at the same minute of the hour share an hourly record.
        groups = [np.flatnonzero(origins % stride == phase) for phase in np.unique(origins % stride)]
        outputs = []
        for rows in groups:
            hours = self._by_hour(record, int(origins[rows[0]]) % stride)
            hourly_future = future and self._future_by_hour(Future(*(values[rows] for values in future)))
            outputs.append(self.hourly(hours, origins[rows] // stride, river, hourly_future, is_forecast))

        def in_order(parts: list[Tensor], rows: list[np.ndarray]) -> Tensor:
            return torch.cat(parts, -3).index_select(
                -3, torch.tensor(np.concatenate(rows).argsort(), device=river.device)
            )

        def distribution(tuned_share: Tensor) -> QuantileFunction:
            of_fine, of_hours = fine.distribution(tuned_share), [one.distribution(tuned_share) for one in outputs]

            def quantiles(probabilities: np.ndarray, some: slice) -> Tensor:
                slices = [slice(*rows.searchsorted(some.indices(len(origins))[:2]).tolist()) for rows in groups]
                parts = [of_hour(probabilities, part) for of_hour, part in zip(of_hours, slices, strict=True)]
                chosen = [rows[part] for rows, part in zip(groups, slices, strict=True)]
                return self._joined(of_fine(probabilities, some), in_order(parts, chosen))

            return quantiles

        means = self._joined(fine.means, in_order([one.means for one in outputs], groups))
        ceiling = means.amax(-1).maximum(fine.ceiling[..., :1])
        is_one_origin = len(groups) == 1 and fine.past_means is not None
        past_means = self._past_means(fine.past_means, outputs[0].past_means) if is_one_origin else None
        return Output(means, distribution, ceiling, past_means)

    def tuning(self, records: Iterator[Record], lengths: list[int], epochs: int, seed: int) -> Tuning | None:
        whole, spare = list(records), self.setup.horizon - self.fine.setup.horizon
        fine = (record.between(0, record.target.shape[-1] - spare) for record in whole)
        # Each hourly record ends on the last value, so that its empty horizon starts where the fine one's does.
        hourly = (self._by_hour(one, (one.target.shape[-1] - self.setup.horizon - 1) % self.stride) for one in whole)
        return in_turns(
            [self.fine.tuning(fine, lengths, epochs, seed), self.hourly.tuning(hourly, lengths, epochs, seed)]
        )

    def _by_hour(self, record: Record, phase: int) -> Record:
        """From step `phase` on, each hour's latest readings and its sum of rain."""
        stride = self.stride
        steps = torch.arange(phase, record.target.shape[-1], stride, device=record.target.device)

        def latest(series: Tensor) -> Tensor:
            read = last_reading(~series.isnan())[..., steps]
            return series.gather(-1, read.clamp(min=0)).where(steps - read < stride, torch.nan)

        within_hour = steps[:, None] + torch.arange(stride, device=steps.device)
        rain = pad(record.rain, (stride - 1, 0), value=torch.nan)[..., within_hour].sum(-1)
        day, number = record.day_of_year[..., steps], record.step_number[..., steps] // stride
        return Record(latest(record.target), rain, latest(record.temperature), latest(record.others), day, number)

    def _future_by_hour(self, future: Future) -> Future:
        hours = self.hourly.setup.horizon
        rain, temperature, others = (
            values[..., : hours * self.stride].unflatten(-1, (hours, self.stride)) for values in future
        )
        return Future(rain.sum(-1), temperature[..., -1], others[..., -1])

    def _joined(self, fine: Tensor, hourly: Tensor) -> Tensor:
        """From `(..., lead, any)` and `(..., hour, any)` values. Leads after the last whole hour keep its value."""
        hours = torch.arange(1, self.setup.horizon + 1, dtype=torch.float64, device=fine.device) / self.stride
        place = (hours - 1).clamp(0, hourly.shape[-2] - 1)
        before, after = (hourly.index_select(-2, index.long()) for index in (place.floor(), place.ceil()))
        between, leads = before.lerp(after, place.frac()[:, None]), fine.shape[-2]
        share = ((hours[:leads, None] - 1) / (_FINE_HOURS - 1)).clamp(min=0)
        return torch.cat([fine.lerp(between[..., :leads, :], share), between[..., leads:, :]], -2)

    def _past_means(self, fine: Tensor, hourly: Tensor) -> Tensor:
        """`(step, lead)`. Beyond the first hour, only the steps a whole number of hours back have a forecast."""
        means = pad(fine[:, : self.stride], (0, self.setup.horizon - self.stride), value=torch.nan)
        rows = torch.arange((len(fine) - 1) % self.stride, len(fine), self.stride)[-len(hourly) :]
        return means.index_put((rows,), self._joined(fine[rows, :, None], hourly[-len(rows) :, :, None])[..., 0])
