"""Gauge files, as they were downloaded or saved, into regular records."""

from torchhydro.reading.record import Quantity, Reading, spreadsheet_safe
from torchhydro.reading.rivers import Source, read_record, read_rivers
from torchhydro.reading.stations.members import EnsembleError
from torchhydro.reading.values.columns import choose_target, find_column
from torchhydro.reading.values.quantities import quantity_of

__all__ = [
    "EnsembleError",
    "Quantity",
    "Reading",
    "Source",
    "choose_target",
    "find_column",
    "quantity_of",
    "read_record",
    "read_rivers",
    "spreadsheet_safe",
]
