"""Every layer and head that a config can name. A new one takes its own file and one line here."""

from importlib import import_module
from typing import Any

LAYERS = {
    "modwt": "torchhydro.layers.modwt.MODWT",
    "modwt_mra": "torchhydro.layers.modwt_mra.MODWTMRA",
    "dwt": "torchhydro.layers.dwt.DWT",
    "atrous": "torchhydro.layers.atrous.ATrous",
    "learnable_wavelet": "torchhydro.layers.learnable_wavelet.LearnableWavelet",
    "ssa": "torchhydro.layers.ssa.SSA",
    "vmd": "torchhydro.layers.vmd.VMD",
    "emd": "torchhydro.layers.emd.EMD",
    "eemd": "torchhydro.layers.emd.EEMD",
    "denoise": "torchhydro.layers.denoise.Denoise",
    "ebayes": "torchhydro.layers.ebayes.EBayes",
}

HEADS = {
    "mlp": "torchhydro.heads.mlp.MLP",
    "lstm": "torchhydro.heads.lstm.LSTM",
    "linear": "torchhydro.heads.linear.Linear",
    "svr": "torchhydro.heads.svr.SVR",
    "persistence": "torchhydro.baselines.naive.Persistence",
    "climatology": "torchhydro.baselines.naive.Climatology",
    "ar": "torchhydro.baselines.ar.AR",
    "arima": "torchhydro.baselines.arima.ARIMA",
    "ets": "torchhydro.baselines.ets.ETS",
    "exact_svr": "torchhydro.baselines.exact_kernel.ExactSVR",
    "lssvm": "torchhydro.baselines.exact_kernel.LSSVM",
    "spa": "torchhydro.baselines.spa.SPA",
}


def load(path: str) -> Any:
    """Import the class that an entry names."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)
