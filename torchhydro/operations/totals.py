"""The volume that will flow in a period, beside the volumes of the same period in earlier years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days, time_grid
from torchhydro.data.units import convert
from torchhydro.errors import TorchHydroError
from torchhydro.model.spec import ModelSpec
from torchhydro.operations.issue import RiverForecast
from torchhydro.operations.total_periods import Period
from torchhydro.reading.values.units import is_rate, same_unit

FEWEST_YEARS, NORMAL_YEARS = 5, 30
_LEAST_COVERAGE = 0.9
_DAY = np.timedelta64(1, "D")
# A flow's unit, and that of its volume. Any other flow gives cubic metres, and any other depth millimetres.
_VOLUME_UNITS = {"ft3/s": "acre-ft", "kft3/s": "acre-ft", "af/d": "acre-ft", "ML/d": "ML", "GL/d": "GL", "in/d": "in"}


@dataclass(frozen=True)
class Total:
    period: Period
    start: pd.Timestamp
    last: pd.Timestamp
    """The period's last step."""
    unit: str | None
    """None where the flow's unit is unknown. The volume is then in that unit times days."""
    volumes: np.ndarray
    """`(trace,)`"""
    so_far: float
    """The part of each volume that has been observed already."""
    earlier: np.ndarray
    """The period's volumes in the latest `NORMAL_YEARS` years of the record. It is empty if there are too few."""

    def quantile(self, probability: float) -> float:
        return float(np.quantile(self.volumes, probability))

    @property
    def normal(self) -> float | None:
        """The median of the earlier years."""
        return float(np.median(self.earlier)) if len(self.earlier) else None

    @property
    def percent_of_normal(self) -> float | None:
        """Of the forecast's median."""
        return 100 * self.quantile(0.5) / self.normal if self.normal else None

    @property
    def tercile_chances(self) -> tuple[float, float, float] | None:
        """Of a volume like those of the driest, the middle and the wettest third of the earlier years."""
        if not len(self.earlier):
            return None
        low, high = np.quantile(self.earlier, [1 / 3, 2 / 3])
        dry, wet = self.volumes < low, self.volumes > high
        return float(dry.mean()), float((~dry & ~wet).mean()), float(wet.mean())


def total_of(river: RiverForecast, traces: np.ndarray, period: Period) -> Total:
    """From the river's `(trace, lead)` traces, and its observations where the period has begun."""
    spec, past, leads = river.spec, river.past, traces.shape[1]
    factor, unit = volume_unit(spec, river.unit)
    _refuse_out_of_reach(river, period)
    edges = time_grid(past.index[0], periods=len(past) + leads + 1, step=spec.step)
    start, end = period.bounds(edges[len(past)])
    values, times = past.to_numpy(), edges.to_numpy()

    so_far = _observed_volume(values, times, start, edges[len(past)]) if start < edges[len(past)] else 0.0
    if np.isnan(so_far):
        raise TorchHydroError(
            f"The total for {period.label} needs '{spec.target}' since {show_time(start)}, and too much of it is "
            f"missing in {river.name}. Fill the gaps, or total a period that starts later."
        )
    volumes = so_far + traces @ _days_within(times[len(past) :], start, end)
    shifts = [pd.DateOffset(years=years) for years in range(1, min(end.year - edges[0].year, 2 * NORMAL_YEARS) + 1)]
    earlier = np.array([_observed_volume(values, times, start - shift, end - shift) for shift in shifts])
    earlier = earlier[~np.isnan(earlier)][:NORMAL_YEARS]
    earlier = earlier if len(earlier) >= FEWEST_YEARS else earlier[:0]
    last = edges[edges.searchsorted(end) - 1]
    return Total(period, start, last, unit, factor * volumes, factor * so_far, factor * earlier)


def volume_unit(spec: ModelSpec, unit: str | None) -> tuple[float, str | None]:
    """What one of the target's `unit` adds up to in a day, and the unit of that volume if it is known."""
    data = spec.config.data
    if not spec.is_flow:
        raise TorchHydroError(f"A total is a volume of water, and '{spec.target}' is a stage. Forecast the flow.")
    if data.resample and data.aggregate != "mean":
        raise TorchHydroError(
            f"A total is worked out from mean flows, and this forecast has data.aggregate={data.aggregate}. Leave that "
            "setting out."
        )
    if unit is None:
        return 1.0, None
    if not is_rate(unit):
        # An amount for each step. After resampling it is still that of the file's own step, which is taken as a day.
        is_known = convert(1.0, unit, unit) is not None
        return (1.0 if data.resample else 1 / step_days(spec.step), unit) if is_known else (1.0, None)
    preferred = [volume for flow, volume in _VOLUME_UNITS.items() if same_unit(unit, flow)]
    for volume in (*preferred, "m3", "mm"):
        if (factor := convert(1.0, unit, volume)) is not None:
            return factor, volume
    return 1.0, None


def _refuse_out_of_reach(river: RiverForecast, period: Period) -> None:
    needed, leads = period.steps_needed(river.origin, river.spec.step), len(river.table)
    if not needed:
        raise TorchHydroError(
            f"The period {period.label} is over by {show_time(river.origin)}, where the forecast starts. Give a later "
            "one, or an earlier --origin."
        )
    if needed <= leads:
        return
    if leads < river.spec.config.horizon and needed <= river.spec.config.horizon:
        mend = "Give weather that reaches that far."
    elif not river.spec.is_trained:
        mend = f"Set horizon={needed}, or leave the horizon out."
    else:
        mend = f"Train with horizon={needed}, or use `torchhydro forecast`, which needs no training."
    raise TorchHydroError(f"The total for {period.label} needs {needed} steps, and the forecast has {leads}. {mend}")


def _days_within(edges: np.ndarray, start: pd.Timestamp, end: pd.Timestamp) -> np.ndarray:
    """How much of each step, in days, lies in the period. `edges` are the steps' starts, and the last one's end."""
    return np.diff(edges.clip(start.to_datetime64(), end.to_datetime64())) / _DAY


def _observed_volume(values: np.ndarray, edges: np.ndarray, start: pd.Timestamp, end: pd.Timestamp) -> float:
    """In the flow's unit times days. Small gaps get the mean of the rest; with larger ones it is NaN."""
    first, last = edges[: len(values) + 1].searchsorted([start.to_datetime64(), end.to_datetime64()])
    rows = slice(max(first - 1, 0), min(last, len(values)))
    days = _days_within(edges[rows.start : rows.stop + 1], start, end) * ~np.isnan(values[rows])
    coverage = days.sum() / ((end - start) / _DAY)
    return float(np.nan_to_num(values[rows]) @ days / coverage) if coverage >= _LEAST_COVERAGE else np.nan
