"""What was known at each origin about the steps after it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.reading import Ensemble


@dataclass(frozen=True)
class FutureInputs:
    """One river's inputs for the steps after an origin: the record's own later rows, or an ensemble's scenarios."""

    record: pd.DataFrame
    is_forecast: bool = False
    """The values are a single forecast, whose errors the range must allow for. An ensemble's spread does that."""
    ensemble: Ensemble | None = None

    @property
    def scenarios(self) -> int:
        """How many futures each origin has."""
        return self.ensemble.size if self.ensemble else 1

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

    def differ_by(self, row: int) -> bool:
        """Whether the scenarios already differ at that row or before it, so that each has a past of its own."""
        pasts = [column.to_numpy()[: row + 1] for column in self.ensemble.columns.values()] if self.ensemble else []
        return any(not np.array_equal(past[:, 1:], past[:, :-1], equal_nan=True) for past in pasts)

    def scenario_record(self, scenario: int) -> pd.DataFrame:
        """The record as that scenario has it."""
        varying = self.ensemble.columns if self.ensemble else {}
        return self.record.assign(**{name: values.iloc[:, scenario] for name, values in varying.items()})
