"""Pretrained weights blended with the local network, which is what `train` makes by default."""

from dataclasses import dataclass

import numpy as np
from torch import nn

from torchhydro.data.panel import Panel
from torchhydro.model.features import Features
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.members.calibrated import Calibrated, bounded
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.members.reference_blend import within_bounds
from torchhydro.model.prediction import Prediction
from torchhydro.pretrained.family import Output


@dataclass(frozen=True)
class PretrainedBlend(Member):
    """Pretrained weights, their tuned copy and the local network, with the shares that validation gave them."""

    pretrained: PretrainedMember
    calibrated: Calibrated
    """The local network, with its references and its own ranges."""
    mean_shares: np.ndarray
    """`(river, lead, copy)`: each pretrained copy's share of the mean. The local network has the rest."""
    local_quantile_shares: np.ndarray
    """`(river,)`: the share of the quantiles that comes from the calibrated errors."""

    def predict(self, origins: Origins) -> Prediction:
        output = self.pretrained.run(origins)
        mean = self.mean(origins, output, self.calibrated.blend.predict(origins).mean)
        return self.with_quantiles(mean, origins, self.pretrained.prediction(origins, output))

    def mean(self, origins: Origins, output: Output, local_mean: np.ndarray) -> np.ndarray:
        """`(row, lead)`, from the pretrained network's pass and the local network's mean."""
        if output.ceiling is not None:
            local_mean = np.minimum(local_mean, origins.as_array(output.ceiling))
        departures = origins.as_array(output.means) - local_mean[..., None]
        mean = local_mean + (departures * origins.of_river(self.mean_shares)).sum(-1)
        return within_bounds(mean, origins, self.calibrated.blend.spec.is_flow)

    def with_quantiles(self, mean: np.ndarray, origins: Origins, pretrained: Prediction) -> Prediction:
        """A `(row, lead)` mean, with the pretrained quantiles and the calibrated ones mixed."""
        local = self.calibrated.quantiles_around(mean, origins)
        share = origins.of_river(self.local_quantile_shares)[..., None, None]

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            return (1 - share) * pretrained.quantiles(probabilities, rows) + share * local(probabilities, rows)

        return bounded(mean, quantiles, origins, self.calibrated.blend.spec.is_flow)

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features:
        return self.calibrated.features(panel, origins)

    def module(self) -> nn.Module:
        return nn.ModuleDict({"pretrained": self.pretrained.module(), "local": self.calibrated.module()})

    @property
    def export_steps(self) -> int:
        return self.pretrained.predictor.export_steps
