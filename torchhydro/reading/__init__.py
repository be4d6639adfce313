"""Gauge files, as they were downloaded or saved, into regular records."""

from torchhydro.reading.record import Reading, spreadsheet_safe
from torchhydro.reading.rivers import Source, read_record, read_rivers
from torchhydro.reading.stations.members import EnsembleError
from torchhydro.reading.values.columns import choose_target, find_column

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
