"""Decompositions and thresholds as plain torch modules on `(..., time)`, for use in any network."""

from torchhydro.layers.base import Layer
from torchhydro.layers.modwt import MODWT

__all__ = ["MODWT", "Layer"]
