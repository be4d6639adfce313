"""Gauge files, as they were downloaded or saved, into regular records."""

from torchhydro.reading.ensembles import read_with_ensemble
from torchhydro.reading.record import Ensemble, Quantity, Reading, Station, spreadsheet_safe
from torchhydro.reading.rivers import Source, read_record, read_rivers
from torchhydro.reading.values.columns import choose_target, find_column
from torchhydro.reading.values.quantities import quantity_of

__all__ = [
    "Ensemble",
    "Quantity",
    "Reading",
    "Source",
    "Station",
    "choose_target",
    "find_column",
    "quantity_of",
    "read_record",
    "read_rivers",
    "read_with_ensemble",
    "spreadsheet_safe",
]
