"""The classic reference models. They keep the promises of heads, so any layer can feed them."""

from torchhydro.baselines.ar import AR
from torchhydro.baselines.arima import ARIMA
from torchhydro.baselines.ets import ETS
from torchhydro.baselines.exact_kernel import LSSVM, ExactSVR
from torchhydro.baselines.naive import Climatology, Persistence
from torchhydro.baselines.spa import SPA

__all__ = ["AR", "ARIMA", "ETS", "LSSVM", "SPA", "Climatology", "ExactSVR", "Persistence"]
