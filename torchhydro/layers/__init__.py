"""Decompositions and thresholds as plain torch modules on `(..., time)`, for use in any network."""

from torchhydro.layers.atrous import ATrous
from torchhydro.layers.base import Layer
from torchhydro.layers.denoise import Denoise
from torchhydro.layers.dwt import DWT
from torchhydro.layers.ebayes import EBayes
from torchhydro.layers.emd import EEMD, EMD
from torchhydro.layers.learnable_ssa import LearnableSSA
from torchhydro.layers.learnable_wavelet import LearnableWavelet
from torchhydro.layers.modwt import MODWT
from torchhydro.layers.modwt_mra import MODWTMRA
from torchhydro.layers.ssa import SSA
from torchhydro.layers.vmd import VMD

__all__ = [
    "DWT", "EEMD", "EMD", "MODWT", "MODWTMRA", "SSA", "VMD", "ATrous", "Denoise", "EBayes", "Layer", "LearnableSSA",
    "LearnableWavelet",
]  # fmt: skip
