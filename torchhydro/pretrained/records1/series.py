"""Trailing statistics of one series. Time is the last axis, and a value depends on no later reading."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchhydro.pretrained.records1.record import RECENT

LONGEST_BRIDGE = 32
"""Readings at most this many steps apart are joined by a straight line. A longer gap is left out."""


def earlier(series: Tensor, steps: int) -> Tensor:
    """The value `steps` steps before, and zero before the start."""
    length = series.shape[-1]
    return pad(series[..., : max(length - steps, 0)], (min(steps, length), 0))


def trailing_sum(series: Tensor, steps: int | None = None) -> Tensor:
    """The sum over the last `steps` steps, or over all so far."""
    total = series.cumsum(-1)
    return total if steps is None else total - earlier(total, steps)


def trailing_mean(series: Tensor, known: Tensor, steps: int | None = None) -> Tensor:
    """The mean over those of the same steps at which `known` is 1, and zero if there is none."""
    return trailing_sum(series * known, steps) / trailing_sum(known, steps).clamp(min=1)


def binned(series: Tensor, edges: tuple[int, ...]) -> Tensor:
    """`(..., bin, step)`: sums over the lags from each edge up to the next."""
    total = pad(series.cumsum(-1), (edges[-1], 0))
    totals = torch.stack([total[..., edges[-1] - edge : total.shape[-1] - edge] for edge in edges], -2)
    return totals[..., :-1, :] - totals[..., 1:, :]


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """A quotient that is zero, with a finite gradient, where `bottom` is not positive."""
    return top / bottom.where(bottom > 0, torch.inf)


def root(square: Tensor) -> Tensor:
    """A square root with a finite gradient at zero."""
    return square.where(square > 0, 1).sqrt() * (square > 0)


def log_ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """The logarithm of a quotient of sizes, which levels off below a thousandth."""
    return (ratio(top, bottom) + 1e-3).log()


def at(series: Tensor, steps: Tensor) -> Tensor:
    """`(batch, ..., step)` read at `(batch, origin)` steps, as `(batch, ..., origin)`."""
    index = steps[(slice(None), *[None] * (series.dim() - 2))]
    return series.gather(-1, index.expand(*series.shape[:-1], -1))


def window(series: Tensor, origins: Tensor, steps: int) -> Tensor:
    """`(batch, ..., origin, steps)`: the steps up to each origin, oldest first, with zeros before the start."""
    index = origins[..., None] + torch.arange(steps, device=origins.device)
    return at(pad(series, (steps - 1, 0)), index.flatten(1)).unflatten(-1, (-1, steps))


def last_reading(seen: Tensor) -> Tensor:
    """The number of the latest step with a reading, and -1 before the first."""
    return torch.where(seen, torch.arange(seen.shape[-1], device=seen.device), -1).cummax(-1).values


class Gauge(NamedTuple):
    """A level or flow and its statistics, each `(..., step)`."""

    seen: Tensor
    """1 at a reading."""
    known: Tensor
    """1 where `change` is known."""
    age: Tensor
    """Steps since the latest reading."""
    reading: Tensor
    """The latest reading."""
    level: Tensor
    """Above the first reading, without gaps."""
    change: Tensor
    anomaly: Tensor
    """Above the long mean."""
    spread: Tensor
    """The root mean square of `anomaly`."""
    low_spread: Tensor
    """The same for the part below the mean."""
    long_change: Tensor
    """The root mean square change over the whole record so far."""
    recent_change: Tensor
    """The same, lately."""
    local_change: Tensor
    """The same over the last few steps. It is positive unless the series has never changed."""
    has_floor: Tensor
    height: Tensor
    """Above the level that a recession tends to, which is zero for a flow. It is always a little more than that."""
    wetness: Tensor
    """The square root of `height` over its usual value."""

    @classmethod
    def of(cls, values: Tensor, is_flow: Tensor | None = None) -> "Gauge":
        """Statistics of `values`, which has NaN in gaps.

        Args:
            values: `(..., step)`
            is_flow: `(batch,)`, for the target only. The target's short gaps are bridged with the reading that ends
                them, so its statistics may be read only at steps with a reading. Other gauges hold their last value.
        """
        is_seen = ~values.isnan()
        values, step = values.where(is_seen, 0), torch.arange(values.shape[-1], device=values.device)
        before = last_reading(is_seen)
        after = step[-1] - last_reading(is_seen.flip(-1)).flip(-1)
        reading = values.gather(-1, before.clamp(min=0))
        level = (reading - values.gather(-1, after[..., :1].clamp(max=step[-1]))) * (before >= 0)
        previous = earlier(before + 1, 1) - 1
        apart = after - previous
        is_known = (previous >= 0) & (after <= step[-1]) & (apart <= LONGEST_BRIDGE)
        change = (values.gather(-1, after.clamp(max=step[-1])) - earlier(reading, 1)) / apart
        if is_flow is None:
            is_known, has_floor = is_known & is_seen, torch.zeros_like(is_seen)
        else:
            has_floor = is_flow[:, None] & ((values < 0).cumsum(-1) == 0)
        seen, known, change = is_seen.double(), is_known.double(), change * is_known
        level = level + change * (step - before)

        anomaly = (level - trailing_mean(level, seen)) * (before >= 0)
        spread, low_spread = root(trailing_mean(torch.stack([anomaly, anomaly.clamp(max=0)]).square(), seen))
        long, recent, near, nearest = (trailing_mean(change.square(), known, n) for n in (None, RECENT, 32, 4))
        local = root(0.5 * nearest + 0.5 * near + 0.02 * recent + 4e-4 * long)

        depth = low_spread + 0.05 * spread
        flow_height = reading + 0.02 * trailing_mean(reading, seen)
        height = flow_height.where(has_floor, depth * (softplus(ratio(anomaly, depth) + 2) + 0.7))
        wetness = root(ratio(height, trailing_mean(height, seen)).clamp(max=4))
        sizes = (spread, low_spread, root(long), root(recent), local)
        return cls(
            seen, known, (step - before).double(), reading, level, change, anomaly, *sizes, has_floor, height, wetness
        )


class Weather(NamedTuple):
    """Rain or temperature and its statistics, each `(batch, step)`."""

    seen: Tensor
    readings: Tensor
    """How many there have been."""
    mean: Tensor
    anomaly: Tensor
    """Above the mean, and zero in gaps."""
    spread: Tensor
    standard: Tensor
    """`anomaly` over `spread`."""

    @classmethod
    def of(cls, values: Tensor) -> "Weather":
        is_seen = ~values.isnan()
        values, seen = values.where(is_seen, 0), is_seen.double()
        # Measured from the first reading, a constant series has anomalies of exactly zero.
        first = values.gather(-1, seen.argmax(-1, keepdim=True))
        mean = trailing_mean(values - first, seen)
        anomaly = (values - first - mean) * seen
        spread = root(trailing_mean(anomaly.square(), seen))
        count = trailing_sum(seen)
        return cls(seen, count, (mean + first) * (count > 0), anomaly, spread, ratio(anomaly, spread))


class History(NamedTuple):
    """The statistics of every column of a `Record`."""

    target: Gauge
    rain: Weather
    temperature: Weather
    gauges: Gauge
