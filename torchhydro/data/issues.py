"""An archive of forecasts on a record's steps, and the one rule for which issue an origin may use."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days


def first_origins(issued: np.ndarray, times: np.ndarray, step: str) -> np.ndarray:
    """For each issue time, the position in `times`, a record's steps, of the first origin that may use the issue.

    An origin may use what was issued at or before it. A day or a longer step stands for its end.
    """
    if step_days(step) >= 1:
        return times.astype("datetime64[D]").astype(times.dtype).searchsorted(issued, "right") - 1
    return times.searchsorted(issued, "left")


@dataclass(frozen=True)
class Issues:
    """All the forecasts of one column of one river."""

    times: np.ndarray
    """The record's steps, from before the first issue to after the last."""
    origins: np.ndarray
    """`(issue,)`, increasing: the position in `times` of the first origin that may use each issue."""
    values: np.ndarray
    """`(issue, member, lead)`, with leads counted from that origin. NaN where an issue is short or lacks members."""

    @cached_property
    def means(self) -> np.ndarray:
        """`(issue, 1, lead)`: the mean of the members."""
        count = np.count_nonzero(~np.isnan(self.values), axis=1, keepdims=True)
        # Sorted, so that the sum does not depend on the order in which a file lists its members.
        total = np.nansum(np.sort(self.values, axis=1), axis=1, keepdims=True)
        return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)

    def newest(self, origin_times: np.ndarray, delay: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Each origin's newest issue, or -1 if it has none; and that issue's age in steps.

        With a `delay`, every issue counts as having come so many steps later.
        """
        position = self.times.searchsorted(origin_times, "right") - 1
        issue = self.origins.searchsorted(position - delay, "right") - 1
        return issue, position - np.append(self.origins, 0)[issue]

    def at(self, origin_times: np.ndarray, horizon: int, by_member: bool = False, delay: int = 0) -> np.ndarray:
        """`(origin, member, lead)` from each origin's newest issue, NaN where that does not reach.

        Unless `by_member`, there is one member, which is the mean of them all.
        """
        values = self.values if by_member else self.means
        issue, age = self.newest(origin_times, delay)
        leads = age[:, None] + np.arange(horizon)
        origin, lead = np.nonzero((issue >= 0)[:, None] & (leads < values.shape[-1]))
        found = np.full((len(origin_times), values.shape[1], horizon), np.nan)
        found[origin, :, lead] = values[issue[origin], :, leads[origin, lead]]
        return found

    def before(self, time: pd.Timestamp) -> "Issues":
        """Only the issues that an origin before `time` may use."""
        count = self.origins.searchsorted(self.times.searchsorted(time.to_datetime64()))
        return replace(self, origins=self.origins[:count], values=self.values[:count])


@dataclass(frozen=True)
class Archive:
    """The forecasts that were issued for one river."""

    columns: dict[str, Issues]
    """By the record's column. Those of the target are someone else's forecasts of the river."""
    span: np.ndarray
    """The times of the origins at which forecasts were being issued, in order. They include an origin whose issue was
    missing or late, but not a break such as a summer without forecasts."""

    def covers(self, origin_times: np.ndarray) -> np.ndarray:
        """Which of these origins are in `span`. An archive with no issue at all leaves none out."""
        return np.isin(origin_times, self.span) if len(self.span) else np.ones(len(origin_times), bool)

    def before(self, time: pd.Timestamp) -> "Archive":
        """Only what an origin before `time` may use."""
        columns = {name: issues.before(time) for name, issues in self.columns.items()}
        return Archive(columns, self.span[self.span < time.to_datetime64()])

    def under_names(self, names: dict[str, str]) -> "Archive":
        """Only the columns that `names` has, each under the name that it gives."""
        return replace(self, columns={names[old]: issues for old, issues in self.columns.items() if old in names})

    def add_to_hash(self, digest: Any) -> None:
        digest.update(self.span.tobytes())
        for name, issues in self.columns.items():
            digest.update(name.encode() + issues.times[issues.origins].tobytes())
            digest.update(np.nan_to_num(issues.values, nan=np.inf).tobytes())
