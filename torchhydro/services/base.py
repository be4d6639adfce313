"""What a service of gauges has to provide. Caching, time steps, the weather and the rest are done for it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Literal

import pandas as pd
from pydantic import BaseModel

from torchhydro.errors import TorchHydroError
from torchhydro.services.session import ServiceError, Session

__all__ = ["Gauge", "GaugeService", "Series"]


class Series(BaseModel, frozen=True):
    """One series that a gauge has."""

    quantity: Literal["flow", "stage"]
    is_daily: bool
    """True for daily means, and False for readings through the day."""
    unit: str
    id: str
    """The service's own name for it."""
    live_id: str | None = None
    """Its name at a second service that has the latest readings, if there is one."""


class Gauge(BaseModel, frozen=True):
    """A station, as its service describes it."""

    code: str
    name: str
    series: list[Series]
    latitude: float | None = None
    longitude: float | None = None
    utc_offset: float = 0.0
    """Hours by which its standard time is ahead of UTC."""
    day_starts: float = 0.0
    """The hour of standard time at which the day of a daily mean begins."""

    def find(self, quantity: str, is_daily: bool) -> Series | None:
        return next((one for one in self.series if (one.quantity, one.is_daily) == (quantity, is_daily)), None)


class GaugeService(ABC):
    """Subclass it, and name the subclass in the entry-point group `torchhydro.services`, to add a service.

    Args:
        session: Makes the requests, with `get_json`, and takes notes and warnings for the user.
    """

    name: ClassVar[str]
    """For messages, such as `USGS`."""
    credit: ClassVar[str]
    """The line that the picture carries."""
    description_lasts: ClassVar[pd.Timedelta] = pd.Timedelta(days=30)
    """For how long the answer of `describe` is kept."""

    def __init__(self, session: Session) -> None:
        self.session = session

    @abstractmethod
    def describe(self, code: str) -> Gauge:
        """The station that a user names after the colon. Raise `TorchHydroError` if there is none."""

    @abstractmethod
    def rows(self, gauge: Gauge, series: Series, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        """The values of a series from `start` to `end`, which are in UTC. More may be given, and in any order.

        Returns:
            The columns `time` (a date for a daily mean, otherwise ISO 8601 or a timestamp, in UTC unless it says) and
            `value`. There may also be `flag` (words such as `provisional`, `estimated`, `ice` or `doubtful`) and
            `final` (False for a value that the agency may still revise).
        """

    def basin_points(self, gauge: Gauge) -> list[tuple[float, float]]:
        """Latitudes and longitudes spread evenly over the basin, for its weather. Empty if its outline is unknown."""
        return []

    def flood_levels(self, gauge: Gauge) -> dict[str, dict[str, float]]:
        """Official levels by quantity and then by name, in the units of the gauge's series."""
        return {}

    def official_forecast(self, gauge: Gauge) -> pd.DataFrame | None:
        """The agency's own latest forecast, if it has one.

        Returns:
            Columns `flow` or `stage`, in the units of the gauge's series, indexed by time in UTC. Its `attrs` hold
            `issued`, the time in UTC, and `by`, the name of the forecaster.
        """
        return None


def spans(start: pd.Timestamp, end: pd.Timestamp, days: int) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """The time from `start` to `end` in pieces of at most so many days. Each begins where the one before ends."""
    starts = [first for first in pd.date_range(start, end, freq=f"{days}D") if first < end] or [start]
    return list(zip(starts, [*starts[1:], end], strict=True))


@contextmanager
def expecting_layout(service: str) -> Iterator[None]:
    """Turn the errors of picking apart a reply that is not laid out as usual into one message."""
    try:
        yield
    except TorchHydroError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ServiceError(
            f"The reply from {service} is not laid out as expected ({type(error).__name__}: {str(error)[:80]}). Try "
            "again later. If it persists, the service has changed: download the record from its website instead."
        ) from error
