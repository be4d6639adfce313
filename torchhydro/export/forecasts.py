"""The next forecast of one river, with all that the writers of other programs' formats need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.reading import Station
from torchhydro.reading.times.steps import step_offset


@dataclass(frozen=True)
class ExportedForecast:
    name: str
    station: Station
    quantity: str
    """What is forecast: `flow`, `stage` or another."""
    unit: str | None
    step: str
    origin: pd.Timestamp
    """The last step that was observed, dated as in the record."""
    utc_offset: pd.Timedelta | None
    """Of the record's clock, where it is known. For a day or more, of the clock on which days begin at midnight."""
    table: pd.DataFrame
    """Indexed by time: `predicted`, the quantiles such as `q05`, and the chances such as `p_above_100`."""
    quantiles: dict[str, float]
    """The probability of each quantile's column."""
    traces: np.ndarray
    """`(trace, lead)`: equally likely hydrographs."""

    @property
    def is_of_periods(self) -> bool:
        """Whether each value is the mean of a period that is dated by its start, as for a day or more."""
        return step_days(self.step) >= 1

    @property
    def ends(self) -> pd.DatetimeIndex:
        """When each step that is forecast is over."""
        return self.table.index + step_offset(self.step) if self.is_of_periods else self.table.index

    @property
    def issued(self) -> pd.Timestamp:
        """When the origin's step was over."""
        return self.table.index[0] if self.is_of_periods else self.origin

    @property
    def chances(self) -> list[str]:
        return [name for name in self.table if name.startswith("p_")]
