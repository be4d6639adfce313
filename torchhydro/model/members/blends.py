"""Members made of other members. A trained model is `PretrainedBlend(Calibrated(ReferenceBlend(...)))`, or less."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from torch import nn

from torchhydro.data.panel import Panel
from torchhydro.evaluation.intervals import RECENT_STEPS, Calibration, error_predictors
from torchhydro.model.features import Features
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.members.network import NetworkMember
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.members.references import REFERENCES
from torchhydro.model.prediction import Prediction, QuantileFunction
from torchhydro.model.spec import TrainedSpec
from torchhydro.pretrained.family import Output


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


@dataclass(frozen=True)
class Calibrated(Member):
    """A blend's mean, with quantiles from the errors that validation showed."""

    blend: ReferenceBlend
    calibrations: list[Calibration]
    """One for each river."""

    def predict(self, origins: Origins) -> Prediction:
        return self.around(self.blend.predict(origins).mean, origins)

    def around(self, mean: np.ndarray, origins: Origins) -> Prediction:
        """A `(row, lead)` mean, with the calibrated errors as its distribution."""
        return bounded(mean, self.quantiles_around(mean, origins), origins, self.blend.spec.is_flow)

    def quantiles_around(self, mean: np.ndarray, origins: Origins) -> QuantileFunction:
        """The calibrated errors added to a `(row, lead)` mean, before any bound."""
        spec = self.blend.spec
        predictors = cache(lambda: size_predictors(mean, origins, spec))

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            offsets = origins.calibration(self.calibrations, probabilities).offsets(predictors()[rows], probabilities)
            return mean[rows][..., None] + offsets * typical_changes(origins, spec)[..., None]

        return quantiles

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features:
        return self.blend.features(panel, origins)

    def module(self) -> nn.Module:
        return self.blend.module()


@dataclass(frozen=True)
class PretrainedBlend(Member):
    """Pretrained weights, their tuned copy and the local network, with the shares that validation gave them."""

    pretrained: PretrainedMember
    local: Calibrated
    mean_shares: np.ndarray
    """`(river, lead, copy)`: each pretrained copy's share of the mean. The local network has the rest."""
    local_quantile_shares: np.ndarray
    """`(river,)`: the share of the quantiles that comes from the calibrated errors."""

    def predict(self, origins: Origins) -> Prediction:
        output = self.pretrained.run(origins)
        mean = self.mean(origins, output, self.local.blend.predict(origins).mean)
        return self.with_quantiles(mean, origins, self.pretrained.prediction(origins, output))

    def mean(self, origins: Origins, output: Output, local_mean: np.ndarray) -> np.ndarray:
        """`(row, lead)`, from the pretrained network's pass and the local network's mean."""
        if output.ceiling is not None:
            local_mean = np.minimum(local_mean, origins.as_array(output.ceiling))
        departures = origins.as_array(output.means) - local_mean[..., None]
        mean = local_mean + (departures * origins.of_river(self.mean_shares)).sum(-1)
        return within_bounds(mean, origins, self.local.blend.spec.is_flow)

    def with_quantiles(self, mean: np.ndarray, origins: Origins, pretrained: Prediction) -> Prediction:
        """A `(row, lead)` mean, with the pretrained quantiles and the calibrated ones mixed."""
        local = self.local.quantiles_around(mean, origins)
        share = origins.of_river(self.local_quantile_shares)[..., None, None]

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            return (1 - share) * pretrained.quantiles(probabilities, rows) + share * local(probabilities, rows)

        return bounded(mean, quantiles, origins, self.local.blend.spec.is_flow)

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features:
        return self.local.features(panel, origins)

    def module(self) -> nn.Module:
        return nn.ModuleDict({"pretrained": self.pretrained.module(), "local": self.local.module()})

    @property
    def export_steps(self) -> int:
        return self.pretrained.predictor.export_steps


def within_bounds(mean: np.ndarray, origins: Origins, is_flow: bool) -> np.ndarray:
    """A `(row, lead)` mean, moved inside what the river can do next."""
    if (bounds := origins.scale.bounds) is not None:
        mean = bounds.hold(mean, origins.last)
    return np.maximum(mean, 0.0) if is_flow else mean


def bounded(mean: np.ndarray, unbounded: QuantileFunction, origins: Origins, is_flow: bool) -> Prediction:
    """A prediction whose quantiles fall no further than the river can."""

    def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
        values = unbounded(probabilities, rows)
        if (bounds := origins.scale.bounds) is not None:
            values = bounds.hold_quantiles(values, origins.last[rows])
        return np.maximum(values, 0.0) if is_flow else values

    return Prediction(mean, quantiles)


def typical_changes(origins: Origins, spec: TrainedSpec) -> np.ndarray:
    """`(..., lead)`: persistence's root mean square error in training, which is the unit of calibrated errors."""
    return origins.of_river(list(spec.rivers.values()), lambda scale: scale.change)


def size_predictors(mean: np.ndarray, origins: Origins, spec: TrainedSpec) -> np.ndarray:
    """`(row, lead, predictor)`: what a calibration tells the size of each error from."""
    history = origins.history(min(RECENT_STEPS, max(spec.layout.window, 2)))
    return error_predictors(mean, history, origins.scale.low, typical_changes(origins, spec))
