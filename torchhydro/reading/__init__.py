"""Gauge files, as they were downloaded or saved, into regular records."""

from torchhydro.reading.columns import choose_target, find_column
from torchhydro.reading.members import EnsembleError
from torchhydro.reading.record import Reading, spreadsheet_safe
from torchhydro.reading.rivers import Source, read_record, read_rivers

__all__ = [
    "EnsembleError",
    "Reading",
    "Source",
    "choose_target",
    "find_column",
    "read_record",
    "read_rivers",
    "spreadsheet_safe",
]
