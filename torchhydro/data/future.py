"""What was known at each origin about the steps after it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchhydro.data.issues import Issues
from torchhydro.reading import Ensemble


@dataclass(frozen=True)
class FutureInputs:
    """One river's inputs for the steps after an origin: the record's own later rows, or an ensemble's scenarios.

    `ArchivedInputs` takes them from the forecasts that were issued.
    """

    record: pd.DataFrame
    is_forecast: bool = False
    """The values are a single forecast, whose errors the range must allow for. An ensemble's spread does that."""
    ensemble: Ensemble | None = None

    @property
    def scenarios(self) -> int:
        """How many futures each origin has."""
        return self.ensemble.size if self.ensemble else 1

    @property
    def members(self) -> int:
        """The size of the ensemble that the inputs come from, or 1."""
        return self.scenarios

    @property
    def is_in_record(self) -> bool:
        """Whether `at` gives just what the record holds, so that a model may read the record instead."""
        return self.ensemble is None

    def at(self, origins: np.ndarray, horizon: int) -> dict[str, np.ndarray]:
        """By column, the `(origin * scenario, lead)` values after the rows `origins`. They are NaN where unknown."""
        rows = origins[:, None] + np.arange(1, horizon + 1)
        inside, rows = rows < len(self.record), np.minimum(rows, len(self.record) - 1)
        varying = self.ensemble.columns if self.ensemble else {}
        found = {}
        for name, shared in zip(self.record.columns, self.record.to_numpy().T, strict=True):
            values = varying[name].to_numpy()[rows] if name in varying else shared[rows, None]
            values = np.broadcast_to(np.where(inside[..., None], values, np.nan), (*rows.shape, self.scenarios))
            found[name] = values.swapaxes(1, 2).reshape(-1, horizon)
        return found

    def with_issues_set_to(self, column: str, value: float) -> "FutureInputs":
        """With one value in place of all that an archive forecasts of a column. The record is left as it is."""
        return self

    def apart(self, row: int) -> list["FutureInputs"]:
        """The futures that a model must be run on, from that row: this one, or one for each scenario."""
        if not self.differ_by(row):
            return [self]
        return [replace(self, record=self.scenario_record(one), ensemble=None) for one in range(self.scenarios)]

    def differ_by(self, row: int) -> bool:
        """Whether the scenarios already differ at that row or before it, so that each has a past of its own."""
        pasts = [column.to_numpy()[: row + 1] for column in self.ensemble.columns.values()] if self.ensemble else []
        return any(not np.array_equal(past[:, 1:], past[:, :-1], equal_nan=True) for past in pasts)

    def scenario_record(self, scenario: int) -> pd.DataFrame:
        """The record as that scenario has it."""
        varying = self.ensemble.columns if self.ensemble else {}
        return self.record.assign(**{name: values.iloc[:, scenario] for name, values in varying.items()})


@dataclass(frozen=True)
class ArchivedInputs(FutureInputs):
    """Each origin has the newest issue of an archive. Its columns are never read ahead from the record."""

    columns: dict[str, Issues] = field(default_factory=dict)
    """Those of the inputs, and of the target if someone else forecasts the river."""
    by_member: bool = False
    """Each member of an ensemble is a scenario. Otherwise there is one scenario, which is their mean."""
    withheld: bool = False
    """As if no forecast of the inputs had been issued."""

    @property
    def inputs(self) -> dict[str, Issues]:
        """`columns` without the target."""
        return {name: issues for name, issues in self.columns.items() if name != self.record.columns[0]}

    @property
    def outside(self) -> Issues | None:
        """Someone else's forecasts of the river."""
        return self.columns.get(self.record.columns[0])

    @property
    def members(self) -> int:
        """The size of the largest ensemble among the inputs."""
        return max([super().scenarios, *(issues.values.shape[1] for issues in self.inputs.values())])

    @property
    def scenarios(self) -> int:
        return self.members if self.by_member else super().scenarios

    @property
    def is_in_record(self) -> bool:
        return not self.inputs

    def differ_by(self, row: int) -> bool:
        # The members that read an archive give one row for an origin, so the record's own scenarios are run apart.
        return self.ensemble is not None

    def times(self, origins: np.ndarray) -> np.ndarray:
        """The times of the record's rows `origins`."""
        return self.record.index.to_numpy()[origins].astype("datetime64[us]")

    def at(self, origins: np.ndarray, horizon: int) -> dict[str, np.ndarray]:
        found, times = super().at(origins, horizon), self.times(origins)
        for name, issues in self.inputs.items():
            values = issues.at(times, horizon).repeat(self.scenarios, axis=1)
            if self.by_member:
                # Where a column or an issue has fewer members than there are scenarios, its mean stands in.
                members = issues.at(times, horizon, by_member=True)
                np.copyto(values[:, : members.shape[1]], members, where=~np.isnan(members))
            found[name] = values.reshape(-1, horizon) * (np.nan if self.withheld else 1)
        return found

    def with_issues_set_to(self, column: str, value: float) -> "ArchivedInputs":
        if (issues := self.columns.get(column)) is None:
            return self
        values = np.where(np.isnan(issues.values), np.nan, value)
        return replace(self, columns=self.columns | {column: replace(issues, values=values)})

    def has_member(self, origins: np.ndarray) -> np.ndarray:
        """`(origin, member)`: whether the newest issue of any input has that member."""
        found = np.zeros((len(origins), self.members), bool)
        for issues in self.inputs.values():
            present = ~np.isnan(issues.at(self.times(origins), 1, by_member=True)[..., 0])
            found[:, : present.shape[1]] |= present
        return found

    def as_known_at(self, row: int, horizon: int) -> "ArchivedInputs":
        """With the record's later rows of each archived input replaced by the mean of the newest issue at that row."""
        if not self.inputs:
            return self
        index = self.record.index
        times = pd.date_range(index[0], periods=row + 1 + horizon, freq=index.freq, unit=index.unit, name=index.name)
        record = self.record.reindex(times)
        for name, issues in self.inputs.items():
            record.loc[times[row + 1 :], name] = issues.at(self.times(np.array([row])), horizon)[0, 0]
        return replace(self, record=record)
