"""Heads map features to forecasts. They are plain modules, useful in any network."""

from torchhydro.heads.base import Head, Seasons, SeriesHead, SolvedHead
from torchhydro.heads.linear import Linear
from torchhydro.heads.lstm import LSTM
from torchhydro.heads.mlp import MLP
from torchhydro.heads.svr import SVR

__all__ = ["LSTM", "MLP", "SVR", "Head", "Linear", "Seasons", "SeriesHead", "SolvedHead"]
