"""The local network, blended with the simple references."""

from dataclasses import dataclass

import numpy as np
from torch import nn

from torchhydro.data.panel import Panel
from torchhydro.model.features import Features
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.members.references import REFERENCES
from torchhydro.model.prediction import Prediction
from torchhydro.model.spec import TrainedSpec


@dataclass(frozen=True)
class ReferenceBlend(Member):
    """The local network, leaning on the simple references, and held within what the river can do. It gives a mean."""

    local: NetworkMember
    references: dict[str, Member]
    learnt_shares: np.ndarray | None
    """`(river, lead, reference)`: for `model.blend: auto`, the share of each of `REFERENCES`."""

    @property
    def spec(self) -> TrainedSpec:
        return self.local.spec

    def predict(self, origins: Origins) -> Prediction:
        mean, setting = self.local.predict(origins).mean, self.spec.config.model.blend
        if self.learnt_shares is not None:
            shares = origins.of_river(self.learnt_shares)
            mean = (1 - shares.sum(-1)) * mean
            for at, name in enumerate(REFERENCES):
                mean = mean + shares[..., at] * self.references[name].predict(origins).mean
        elif isinstance(setting, float) and setting:
            mean = (1 - setting) * mean + setting * self.references["ar"].predict(origins).mean
        return Prediction(within_bounds(mean, origins, self.spec.is_flow))

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features:
        return self.local.features(panel, origins)

    def module(self) -> nn.Module:
        return self.local.module()


def within_bounds(mean: np.ndarray, origins: Origins, is_flow: bool) -> np.ndarray:
    """A `(row, lead)` mean, moved inside what the river can do next."""
    if (bounds := origins.scale.bounds) is not None:
        mean = bounds.hold(mean, origins.last)
    return np.maximum(mean, 0.0) if is_flow else mean
