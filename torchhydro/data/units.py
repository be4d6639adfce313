"""Converting between units, for the packages above `reading`."""

from torchhydro.reading.values.units import convert, same_unit

__all__ = ["convert", "same_unit"]
