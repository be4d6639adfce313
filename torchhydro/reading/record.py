"""What reading a file gives."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, TypeAlias

import pandas as pd

from torchhydro.reading.fetched import Fetched

Quantity: TypeAlias = Literal["flow", "stage", "rain", "temperature", "other"]
"""What a column measures. `rain` is all precipitation, and `temperature` is that of the air."""

NO_VALUES = "it has no values"
"""Why an empty column is left out of a record."""


@dataclass(frozen=True)
class Ensemble:
    """The scenarios of a weather ensemble. The record that it belongs to holds their mean."""

    size: int
    """The number of scenarios."""
    columns: dict[str, pd.DataFrame]
    """For each column in which they differ, a row for each time of the record and a column for each scenario."""
    members: tuple[str, ...] = ()
    """What the file calls the scenarios."""


@dataclass(frozen=True)
class Station:
    """What is known of a gauge beside its record."""

    title: str | None = None
    """Its name for people, such as "Wildcat Creek near Lafayette"."""
    levels: dict[str, float] = field(default_factory=dict)
    """Its flood levels by name, in the unit of the column that is forecast."""
    upstream: tuple[str, ...] = ()
    """The gauges that flow straight to it."""
    latitude: float | None = None
    longitude: float | None = None
    fetched: Fetched | None = None
    """Set if its record, or its weather, came from a web service."""
    day_offset: pd.Timedelta | None = None
    """For a daily record: by how much the clock on which its days begin at midnight is ahead of UTC."""


@dataclass(frozen=True)
class Reading:
    """One river's record, and what there is to say about it.

    `frame.attrs["left_out"]` says why each other column of the file is not in the frame, and
    `frame.attrs["spoiled"]` lists those of them that are measurements with a cell that could not be read.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    """What was changed or assumed, for the user."""
    units: dict[str, str] = field(default_factory=dict)
    layout: list[str] = field(default_factory=list)
    """How the table and its dates were found."""
    utc_offset: pd.Timedelta | None = None
    """Of the index, where the file gives a zone and the step is shorter than a day."""
    quantities: dict[str, Quantity] = field(default_factory=dict)
    """What the file says that columns measure, beyond their names. `quantity_of` weighs it with other evidence."""
    title_offset: pd.Timedelta | None = None
    """The offset from UTC that lines above the table give. For a daily record, it says where its days begin."""
    ensemble: Ensemble | None = None
    station: Station = field(default_factory=Station)
    files: dict[str, str] = field(default_factory=dict)
    """In a joined record, the file or block that each column came from."""

    def shifted(self, utc_offset: pd.Timedelta) -> "Reading":
        """The same moments on the clock that is `utc_offset` ahead of UTC. Times without a zone stay as they are."""
        if self.utc_offset in (None, utc_offset):
            return self
        shift, ensemble = utc_offset - self.utc_offset, self.ensemble
        if ensemble:
            ensemble = replace(
                ensemble, columns={name: own.shift(freq=shift) for name, own in ensemble.columns.items()}
            )
        return replace(self, frame=self.frame.shift(freq=shift), utc_offset=utc_offset, ensemble=ensemble)


def column_labels(names: Iterable[str]) -> pd.Index:
    """The names as a frame's columns. pandas is slow to make these, and the rivers of a network share them."""
    return _labels(tuple(names)).view()


_labels = lru_cache(maxsize=8)(pd.Index)


def spreadsheet_safe(text: str) -> str:
    """`text`, with an apostrophe in front if a spreadsheet would run it as a formula."""
    runs = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
    return f"'{text}" if runs else text
