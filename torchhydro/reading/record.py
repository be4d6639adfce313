"""What reading a file gives."""

from dataclasses import dataclass, field

import pandas as pd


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


def spreadsheet_safe(text: str) -> str:
    """`text`, with an apostrophe in front if a spreadsheet would run it as a formula."""
    runs = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
    return f"'{text}" if runs else text
