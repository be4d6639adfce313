"""Ranges for a network that was trained on the model's own rivers, from the errors that it made there."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np
from torch import nn

from torchhydro.data.panel import Panel
from torchhydro.evaluation.intervals import RECENT_STEPS, Calibration, Errors, error_predictors
from torchhydro.model.features import Features
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.members.reference_blend import ReferenceBlend
from torchhydro.model.prediction import Prediction, QuantileFunction
from torchhydro.model.spec import TrainedSpec

# This share of the mean flow is added to the room to fall, so that a fall right to the bound has a finite ratio.
_DRY_BED = 0.001
# One time in twenty, less rain than the first share of its forecast comes; as often, more than the second.
_RAIN_ERRORS = (0.3, 2.2)
# Independent errors add up to less than their sum.
_RAIN_SHARE = 0.7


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
        """The calibrated errors put on a `(row, lead)` mean, before any bound."""
        spec = self.blend.spec
        predictors = cache(lambda: _size_predictors(mean, origins, spec))
        rain_effects = cache(lambda: self._rain_effects(origins))

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            offsets = origins.calibration(self.calibrations, probabilities).offsets(predictors()[rows], probabilities)
            centre, errors = mean[rows][..., None], offsets * _typical_changes(origins, spec)[..., None]
            if _falls_count_by_ratio(spec):
                usual = _mean_flow(origins, spec)[..., None, None]
                height = _room_to_fall(mean, origins)[rows][..., None] + _DRY_BED * usual
                errors = np.maximum(errors, 0.0) + height * np.expm1(np.minimum(errors, 0.0) / usual)
            if effects := rain_effects():
                fall, rise = (effect[rows][..., None] for effect in effects)
                errors = _with_rain_errors(errors, fall, rise, probabilities)
            return centre + errors

        return quantiles

    def errors(self, mean: np.ndarray, observed: np.ndarray, origins: Origins) -> Errors:
        """What a calibration learns from: the errors of a `(row, lead)` mean, on the scale of `Calibration.offsets`."""
        spec, errors = self.blend.spec, observed - mean
        if _falls_count_by_ratio(spec):
            usual, room = _mean_flow(origins, spec), _room_to_fall(mean, origins)
            fall = errors.clip(-room, 0) / (room + _DRY_BED * usual)
            errors = np.maximum(errors, 0) + usual * np.log1p(fall)
        return errors / _typical_changes(origins, spec), _size_predictors(mean, origins, spec)

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features:
        return self.blend.features(panel, origins)

    def module(self) -> nn.Module:
        return self.blend.module()

    def _rain_effects(self, origins: Origins) -> tuple[np.ndarray, np.ndarray] | None:
        """`(row, lead)`: how far the mean falls and rises with much less and much more rain than was forecast.

        None unless the rain ahead is a single forecast. The calibration has seen only the rain that came.
        """
        spec = self.blend.spec
        rains = [name for name in spec.known_ahead if spec.variables[name].quantity == "rain"]
        if not (rains and origins.is_forecast and spec.revision > 1):
            return None
        mean = self.blend.predict(origins).mean
        changes = [self.blend.predict(origins.with_more(rains, share)).mean - mean for share in _RAIN_ERRORS]
        return np.maximum(-np.minimum(*changes), 0.0), np.maximum(np.maximum(*changes), 0.0)


def bounded(mean: np.ndarray, unbounded: QuantileFunction, origins: Origins, is_flow: bool) -> Prediction:
    """A prediction whose quantiles fall no further than the river can."""

    def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
        values = unbounded(probabilities, rows)
        if (bounds := origins.scale.bounds) is not None:
            values = bounds.hold_quantiles(values, origins.last[rows])
        return np.maximum(values, 0.0) if is_flow else values

    return Prediction(mean, quantiles)


def _with_rain_errors(errors: np.ndarray, fall: np.ndarray, rise: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Quantiles of the errors, moved outwards. `fall` and `rise` are the 5% and 95% points of the rain's own."""
    normal = NormalDist()
    reach = np.array([normal.inv_cdf(probability) for probability in probabilities]) / normal.inv_cdf(0.95)
    return errors + _RAIN_SHARE * np.where(reach < 0, fall, rise) * reach


def _falls_count_by_ratio(spec: TrainedSpec) -> bool:
    """Then the low quantiles of a flow thin out towards its bound, where equal differences would pile them up on it."""
    return spec.is_flow and spec.revision > 1


def _room_to_fall(mean: np.ndarray, origins: Origins) -> np.ndarray:
    """`(row, lead)`: how far a flow can lie below its mean."""
    bounds = origins.scale.bounds
    return mean if bounds is None else np.maximum(mean - np.maximum(bounds.lowest_quantile(origins.last), 0.0), 0.0)


def _mean_flow(origins: Origins, spec: TrainedSpec) -> np.ndarray:
    return origins.of_river(list(spec.rivers.values()), lambda scale: max(scale.mean, scale.change[0]))


def _typical_changes(origins: Origins, spec: TrainedSpec) -> np.ndarray:
    """`(..., lead)`: persistence's root mean square error in training, which is the unit of calibrated errors."""
    return origins.of_river(list(spec.rivers.values()), lambda scale: scale.change)


def _size_predictors(mean: np.ndarray, origins: Origins, spec: TrainedSpec) -> np.ndarray:
    """`(row, lead, predictor)`: what a calibration tells the size of each error from."""
    history = origins.history(min(RECENT_STEPS, max(spec.layout.window, 2)))
    return error_predictors(mean, history, origins.scale.low, _typical_changes(origins, spec))
