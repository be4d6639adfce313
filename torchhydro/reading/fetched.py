"""What a record that came from a web service carries beside its values."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class OfficialForecast:
    """An agency's own forecast of a gauge."""

    by: str
    issued: pd.Timestamp
    """In UTC."""
    values: pd.Series
    """Indexed by time in UTC."""
    unit: str


@dataclass(frozen=True, eq=False)
class Fetched:
    """Where and when a record, or its weather, was fetched."""

    time: pd.Timestamp
    """In UTC."""
    source: str | None = None
    """The gauge, such as `usgs:01634000`. None for a file to which only weather was added."""
    credits: tuple[str, ...] = ()
    """The lines that the services ask for."""
    warnings: tuple[tuple[str, str], ...] = ()
    """Reasons to doubt a forecast, each a kind and a message."""
    left_out: tuple[tuple[str, str], ...] = ()
    """Other rivers that were asked for with this one and could not be fetched, each with the reason."""
    flags: pd.Series | None = None
    """The agency's words for the quality of each value of the target, such as `provisional` or `ice`."""
    weather_points: tuple[tuple[float, float], ...] = ()
    official: OfficialForecast | None = None

    @property
    def river_name(self) -> str:
        """The source as a name that can be a file's too."""
        return (self.source or "river").replace(":", "-")
