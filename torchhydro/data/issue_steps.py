"""Rows of forecasts, at whatever times they were made for, onto the steps of a record."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time, step_days, time_grid
from torchhydro.data.issues import Issues, first_origins
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits

Combine = Literal["sum", "mean", "max", "min"]

_LONGEST_LEAD = 2000
_LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class PlacedRows:
    """One river's rows of `Forecasts`, with where each lies among the record's steps."""

    rows: pd.DataFrame
    step: str
    times: np.ndarray
    """The record's steps, carried on as far as the forecasts go."""
    origin: np.ndarray
    """`(row,)`: the position in `times` of the first origin that may use the row."""
    lead: np.ndarray
    """`(row,)`: in steps from that origin. It is 0 or less for a time that had passed by then."""

    @classmethod
    def of(cls, rows: pd.DataFrame, record_times: pd.DatetimeIndex, step: str) -> "PlacedRows":
        """Rows that were issued before the record starts, or long after it ends, are left out."""
        times = time_grid(record_times[0], periods=len(record_times) + _LONGEST_LEAD, step=step)
        times = times.as_unit("us").to_numpy()
        starts = times.astype("datetime64[D]").astype(times.dtype) if step_days(step) >= 1 else times
        origin = first_origins(rows["issued"].to_numpy(), times, step).astype(np.int32)
        position = starts.searchsorted(rows["time"].to_numpy(), "right").astype(np.int32) - 1
        lead = position - origin
        kept = (rows["issued"].to_numpy() >= starts[0]) & (position < len(times) - 1) & (lead <= _LONGEST_LEAD)
        if not kept.all():
            rows, origin, lead = rows[kept], origin[kept], lead[kept]
        return cls(rows, step, times, origin, lead)

    def span(self) -> np.ndarray:
        """See `Archive.span`. A break is a wait for the next issue that outlasts the one in hand."""
        reach = pd.Series(self.lead[self.lead > 0]).groupby(self.origin[self.lead > 0]).max()
        origins, reaches = reach.index.to_numpy(), reach.to_numpy()
        waits = np.diff(origins, append=len(self.times) + _LONGEST_LEAD)
        usual_wait = int(np.median(waits[:-1])) if len(origins) > 1 else 1
        lasting = np.where(waits <= reaches, waits, np.minimum(usual_wait, reaches))
        return self.times[
            origins.repeat(lasting) + np.arange(lasting.sum()) - (lasting.cumsum() - lasting).repeat(lasting)
        ]

    def issues(self, column: str, combine: Combine) -> Issues:
        """One column's forecasts. Of several issues that come within one step, the newest is kept.

        Values at a shorter step than the record's are brought together as `combine` says, and a step that they cover
        too little of is left empty. Between values at a longer step, a straight line is drawn.
        """
        rows = self._newest_rows(column)
        origins, issue = np.unique(rows["origin"].to_numpy(), return_inverse=True)
        member = rows.groupby("origin")["member"].rank(method="dense").to_numpy(np.int32) - 1
        lead = rows["lead"].to_numpy()
        shape = (len(origins), int(member.max(initial=0)) + 1, int(lead.max(initial=1)) + 1)
        limits.check_shape(shape[0] * shape[1], shape[2], f"The archive of '{column}'")
        values, cell = np.full(shape, np.nan), np.ravel_multi_index((issue, member, lead), shape)
        steps = _spacing(rows) / step_days(self.step)
        if (steps < 0.75).any():
            share = np.minimum(np.nan_to_num(steps, nan=1.0), 1.0)
            values.ravel()[:] = _combined(cell, rows["value"].to_numpy(), share, combine, values.size)
        else:
            values.ravel()[cell] = rows["value"].to_numpy()
        if combine == "sum" and np.count_nonzero(steps > 1.5) > len(steps) / 2:
            raise TorchHydroError(
                f"The forecasts of '{column}' are amounts over a longer step than the record's ({self.step}), and when "
                "within that step they fall is not known. Give them at the record's step, or use data.resample."
            )
        if combine != "sum" and (steps > 1.5).any():
            values = _with_lines_between(values)
        return Issues(self.times, origins, np.ascontiguousarray(values[..., 1:]))

    def _newest_rows(self, column: str) -> pd.DataFrame:
        """The rows that have a value, from the newest issue of each origin, sorted by origin, member and time."""
        given = self.rows
        # The forecasts of several models are members of one ensemble.
        member = given["model"].cat.codes.to_numpy(np.int32) * len(given["member"].cat.categories)
        columns = {"origin": self.origin, "lead": self.lead, "member": member + given["member"].cat.codes.to_numpy()}
        columns |= {name: given[name].to_numpy() for name in ("issued", "time")} | {"value": given[column].to_numpy()}
        rows = pd.DataFrame(columns, copy=False)
        rows = rows[rows["value"].notna() & (rows["lead"] >= 0)]
        newest = rows["issued"].where(rows["lead"] > 0).groupby(rows["origin"]).transform("max")
        rows = rows[rows["issued"] == newest].sort_values(["origin", "member", "time"], ignore_index=True)
        repeats = _continues(rows) & (rows["time"] == rows["time"].shift()).to_numpy()
        if (clashes := repeats & (rows["value"] != rows["value"].shift()).to_numpy()).any():
            issued, time = (show_time(rows[name].iloc[clashes.argmax()]) for name in ("issued", "time"))
            raise TorchHydroError(
                f"The forecast issued {issued} has two values of '{column}' for {time}. If they are members of an "
                "ensemble, or for different rivers, tell them apart in a column called member or station."
            )
        return rows[~repeats] if repeats.any() else rows


def _continues(rows: pd.DataFrame) -> np.ndarray:
    """Whether each row is of the same issue and member as the one before it."""
    return ((rows["origin"] == rows["origin"].shift()) & (rows["member"] == rows["member"].shift())).to_numpy()


def _spacing(rows: pd.DataFrame) -> np.ndarray:
    """In days, how long each value stands for: up to the next, or for the last as long as the one before. Else NaN."""
    since = (rows["time"].diff() / pd.Timedelta(days=1)).where(_continues(rows))
    return since.shift(-1).fillna(since).to_numpy()


def _combined(cell: np.ndarray, values: np.ndarray, share: np.ndarray, combine: Combine, size: int) -> np.ndarray:
    """`(size,)`: the values of each cell as one. `share` is how much of its cell each value covers."""
    coverage = np.bincount(cell, share, size)
    if combine in ("max", "min"):
        result = pd.Series(values).groupby(cell).agg(combine).reindex(range(size)).to_numpy()
    elif combine == "sum":
        result = np.bincount(cell, values, size) / np.clip(coverage, _LEAST_COVERAGE, 1)
    else:
        result = np.bincount(cell, values * share, size) / np.maximum(coverage, _LEAST_COVERAGE)
    return np.where(coverage >= _LEAST_COVERAGE, result, np.nan)


def _with_lines_between(values: np.ndarray) -> np.ndarray:
    """`(issue, member, lead)` values with the gaps filled. The first value also stands for one gap's length before."""
    filled = values.reshape(-1, values.shape[-1]).copy()
    for series in filled:
        if len(known := np.flatnonzero(~np.isnan(series))) > 1:
            leads = np.arange(max(2 * known[0] - known[1] + 1, 0), known[-1] + 1)
            series[leads] = np.interp(leads, known, series[known])
    return filled.reshape(values.shape)
