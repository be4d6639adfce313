"""The layers and the head of a config, trained on the model's own rivers."""

from dataclasses import dataclass

import numpy as np

from torchhydro.config import Config
from torchhydro.data.panel import Panel, build_panel
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import RiverScale
from torchhydro.model.features import Features, context_width
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.network import Network
from torchhydro.model.prediction import Prediction
from torchhydro.model.spec import TrainedSpec


@dataclass(frozen=True)
class NetworkMember(Member):
    """The local network: layers and a head that know only the rivers they were trained on. It gives a mean."""

    spec: TrainedSpec
    network: Network

    @classmethod
    def initialised(cls, spec: TrainedSpec) -> "NetworkMember":
        """With weights drawn from torch's random numbers."""
        context = context_width(spec.config, spec.step)
        network = Network(spec.config, spec.layout, context, len(spec.rivers), spec.embeds_rivers, spec.chosen)
        return cls(spec, network.eval())

    @property
    def config(self) -> Config:
        return self.spec.config

    def predict(self, origins: Origins) -> Prediction:
        return Prediction(self.decode(origins.scale, origins.last, origins.run_network(self.network)))

    def panel(self, rivers: Rivers) -> Panel:
        return build_panel(rivers, self.spec.layout, self.spec.rivers)

    def features(self, panel: Panel, origins: np.ndarray | None = None, compact: bool = False) -> Features:
        """With `compact`, what is known to be of modest size is kept in half precision."""
        if origins is None or self.network.has_series_head:
            origins = np.flatnonzero(panel.complete)
        return Features(panel, origins, self.network.encoders[0].chain, self.config, self.network.dtype, compact)

    def module(self) -> Network:
        return self.network

    def encode(self, scale: RiverScale, last: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the head should give for `(row, lead)` observations, and the weight of its squared error.

        `last` is `(row, 1)`: the latest observation at each origin. The weight is 0 where nothing was observed.
        """
        if self.config.model.output == "level":
            target, weight = scale.scalers[0].scale(observed), np.ones((len(last), 1))
        else:
            height = scale.height(last)
            target, weight = (observed - last) / height, (height / scale.change) ** 2
        return np.nan_to_num(target), weight * ~np.isnan(observed)

    def decode(self, scale: RiverScale, last: np.ndarray, output: np.ndarray) -> np.ndarray:
        """The head's `(row, lead)` output in the target's units. It undoes `encode`."""
        if self.config.model.output == "level":
            return scale.scalers[0].unscale(output)
        return last + output * scale.height(last)
