"""What a forecast's traces say of the whole horizon: whether a level is passed, when, for how long, and how high."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from torchhydro.operations.issue import RiverForecast
from torchhydro.operations.totals import Total, total_of
from torchhydro.operations.traces import traces_of

LIKELY_ENOUGH = 0.05
"""A smaller chance of passing a level is no threat."""
# With fewer traces past a level, their times say nothing.
_FEWEST_TRACES = 10

T = TypeVar("T")


class Range(NamedTuple, Generic[T]):
    """The 5%, 50% and 95% quantiles of something."""

    q05: T
    median: T
    q95: T


@dataclass(frozen=True)
class Crossing:
    """The river going above a level, or falling to it or below."""

    side: Literal["above", "below"]
    level: float
    name: str | None
    already: bool
    """The last observation is past the level."""
    chance_by_lead: np.ndarray
    """`(lead,)`: of being past the level at that step or an earlier one."""
    chance_at_end: float
    """Of being past it at the last lead."""
    first: Range[pd.Timestamp] | None
    """The first step past the level, if there is one. None where that is too unlikely to say."""
    steps: Range[int] | None
    """How many steps are past the level, if any is."""

    @property
    def chance(self) -> float:
        """Of being past the level at any time within the horizon."""
        return float(self.chance_by_lead[-1])

    @property
    def threatens(self) -> bool:
        return self.already or self.chance >= LIKELY_ENOUGH


@dataclass(frozen=True)
class Extreme:
    """The highest or lowest value within the horizon."""

    kind: Literal["peak", "lowest"]
    value: Range[float]
    time: Range[pd.Timestamp]
    chance_beyond_now: float
    """That it is further out than the last observation. If this is small, the peak has passed."""


class RiverEvents:
    """Each answer is worked out when it is first asked for, so a plain table of forecasts costs none of it."""

    def __init__(self, forecast: RiverForecast) -> None:
        self.forecast = forecast

    @cached_property
    def traces(self) -> np.ndarray:
        return traces_of(self.forecast)

    @cached_property
    def crossings(self) -> list[Crossing]:
        """Flood levels from the lowest up, then low levels from the highest down."""
        floods = [self._crossing("above", level) for level in sorted(self.forecast.levels)]
        return floods + [self._crossing("below", level) for level in sorted(self.forecast.low_levels, reverse=True)]

    @cached_property
    def extremes(self) -> list[Extreme]:
        """The peak, and then the lowest value if a low level was asked about."""
        return [self._extreme("peak", 1), *([self._extreme("lowest", -1)] if self.forecast.low_levels else [])]

    @cached_property
    def totals(self) -> list[Total]:
        return [total_of(self.forecast, self.traces, period) for period in self.forecast.periods]

    @property
    def peak(self) -> Extreme:
        return self.extremes[0]

    @cached_property
    def notable(self) -> list[Crossing]:
        """On each side, the furthest level that has been passed and those that may be; or else the nearest."""
        found = []
        for side in ("above", "below"):
            crossings = [crossing for crossing in self.crossings if crossing.side == side]
            passed = [crossing for crossing in crossings if crossing.already][-1:]
            found += passed + [one for one in crossings if one.threatens and not one.already] or crossings[:1]
        return found

    @cached_property
    def threat(self) -> tuple[float, float]:
        """How many levels it is expected to pass; then how high its peak may reach within the river's own range."""
        passed = sum(1.0 if one.already else one.chance for one in self.crossings if one.threatens)
        river = self.forecast
        usual = river.spec.usual.get(river.name, {}).get(river.spec.target)
        low, high = (usual.low, usual.high) if usual else (river.past.min(), river.past.max())
        return passed, (self.peak.value.q95 - low) / (high - low or 1.0)

    def _crossing(self, side: Literal["above", "below"], level: float) -> Crossing:
        river, is_flood = self.forecast, side == "above"
        past_level = (self.traces > level) == is_flood
        at_each_lead = river.chances(level, side)
        # The traces are a sample, so they could fall just short of a single lead's exact chance.
        by_lead = np.maximum(np.logical_or.accumulate(past_level, axis=1).mean(0), np.maximum.accumulate(at_each_lead))
        passing = past_level[past_level.any(1)]
        enough = len(passing) >= _FEWEST_TRACES
        return Crossing(
            side,
            level,
            next((name for name, value in river.station.levels.items() if value == level), None),
            (river.last > level) == is_flood,
            by_lead,
            float(at_each_lead[-1]),
            self._times(passing.argmax(1)) if enough else None,
            _range(passing.sum(1)) if enough else None,
        )

    def _extreme(self, kind: Literal["peak", "lowest"], sign: int) -> Extreme:
        leads = (sign * self.traces).argmax(1)
        values = self.traces[np.arange(len(leads)), leads]
        return Extreme(
            kind, _range(values), self._times(leads), float(np.mean(sign * (values - self.forecast.last) > 0))
        )

    def _times(self, leads: np.ndarray) -> Range[pd.Timestamp]:
        return Range(*self.forecast.table["time"].iloc[list(_range(leads))])


def _range(values: np.ndarray) -> Range:
    return Range(*np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf").tolist())


def by_threat(rivers: list[RiverEvents]) -> list[RiverEvents]:
    """The most threatened first."""
    return sorted(rivers, key=lambda river: river.threat, reverse=True)
