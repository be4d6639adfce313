"""Members that read an archive: someone else's forecast of the river, its correction, and trust in forecast weather.

Each needs `RiverOrigins` whose future is `ArchivedInputs`, and gives one row for each origin.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from torch import nn

from torchhydro.data.calendar import step_days
from torchhydro.data.future import ArchivedInputs
from torchhydro.data.panel import Panel
from torchhydro.evaluation.ensembles import ensemble_quantiles
from torchhydro.model.correction import Correction, Evidence, Prior
from torchhydro.model.features import Features
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.prediction import Prediction

Corrections = dict[str, dict[str, Correction]]
"""By river, and then by `WEATHER` or `outside_key`. One that is absent has not been learnt."""
WEATHER = "weather"

_ROWS_PER_PASS = 8192
# Until a river's archive shows better, the forecast without weather gains this share with each day of lead after
# the first.
_DISTRUST_PER_DAY = 0.12
_MOST_DISTRUST = 0.55
_PRIOR_DAYS_OF_WEATHER = 150
_PRIOR_DAYS_OF_OUTSIDE = 3


def outside_key(age_class: int) -> str:
    """Issues that are 0, 1, 2 to 3, 4 to 7... steps old are each corrected in their own way."""
    return f"outside{age_class}"


def age_classes(ages: np.ndarray) -> np.ndarray:
    return np.frexp(np.maximum(ages, 0))[1]


def _archived(origins: Origins) -> tuple[RiverOrigins, ArchivedInputs]:
    assert isinstance(origins, RiverOrigins) and isinstance(origins.future, ArchivedInputs)
    return origins, origins.future


@dataclass(frozen=True)
class OutsideForecast(Member):
    """Someone else's forecast, with an ensemble's members as its distribution. It is NaN where no issue reaches."""

    delay: int = 0
    """Each issue counts as having come so many steps later than it did."""

    def predict(self, origins: Origins) -> Prediction:
        river, future = _archived(origins)
        issues, times, horizon = future.outside, river.panel.time[river.positions], river.panel.layout.horizon
        assert issues is not None

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            members = issues.at(times[rows], horizon, by_member=True, delay=self.delay)
            return ensemble_quantiles(members.swapaxes(1, 2), probabilities)

        return Prediction(issues.at(times, horizon, delay=self.delay)[:, 0], quantiles)


@dataclass(frozen=True)
class _Correcting(Member):
    base: Member
    corrections: Corrections
    is_flow: bool

    def features(self, panel: Panel, origins: np.ndarray | None = None) -> Features | None:
        return self.base.features(panel, origins)

    def module(self) -> nn.Module:
        return self.base.module()


@dataclass(frozen=True)
class TrustedWeather(_Correcting):
    """A forecast from the weather that was forecast, leaning on the one without it as far as each lead deserves."""

    @staticmethod
    def prior(panel: Panel) -> Prior:
        days = np.maximum(np.arange(1, panel.layout.horizon + 1) * step_days(panel.step) - 1, 0)
        return Prior(np.minimum(_DISTRUST_PER_DAY * days, _MOST_DISTRUST), _PRIOR_DAYS_OF_WEATHER, False)

    def evidence(self, origins: Origins) -> Evidence:
        river, future = _archived(origins)
        # An ensemble's spread is the weather's error, which must not be counted twice.
        informed = self.base.predict(replace(river, future=replace(future, is_forecast=future.members == 1)))
        if future.members > 1:
            informed = _moved_and_widened(informed, *self._over_scenarios(river, future))
        blind = self.base.predict(replace(river, future=replace(future, is_forecast=False, withheld=True)))
        return Evidence(informed, blind, river.last * np.nan, river.last, self.is_flow)

    def predict(self, origins: Origins) -> Prediction:
        river, _ = _archived(origins)
        correction = self.corrections.get(river.span.name, {}).get(WEATHER)
        return (correction or Correction.unlearnt(self.prior(river.panel).share)).apply(self.evidence(river))

    def _over_scenarios(self, river: RiverOrigins, future: ArchivedInputs) -> tuple[np.ndarray, np.ndarray]:
        """The `(origin, lead)` mean and standard deviation of the forecasts from each member of the ensemble."""
        each, pieces = replace(future, by_member=True), -(-len(river.positions) * future.members // _ROWS_PER_PASS)
        runs = (replace(river, positions=part, future=each) for part in np.array_split(river.positions, pieces))
        means = np.concatenate([self.base.predict(run).mean for run in runs if len(run.positions)])
        means = means.reshape(len(river.positions), future.members, -1)
        present = future.has_member(river.panel.rows(river.span, river.positions))
        counted = (present | ~present.any(axis=1, keepdims=True))[..., None]
        return means.mean(axis=1, where=counted), means.std(axis=1, where=counted)


@dataclass(frozen=True)
class CorrectedOutside(_Correcting):
    """The model's own forecast, moved towards someone else's as far as that has helped. Unlearnt, it is not moved."""

    @staticmethod
    def prior(panel: Panel) -> Prior:
        return Prior(np.zeros(panel.layout.horizon), _PRIOR_DAYS_OF_OUTSIDE, True)

    def evidence(self, origins: Origins, own: Prediction, delay: int = 0) -> tuple[Evidence, np.ndarray]:
        """Also the age class of each origin's issue. `own` is the base's forecast; `delay` makes issues late."""
        river, future = _archived(origins)
        assert future.outside is not None
        times = river.panel.time[river.positions]
        # The forecast for the origin itself: by this issue if it is old enough to have one, or else by the one before.
        at_origin = future.outside.at(river.panel.time[river.positions - 1], 1, delay=max(delay - 1, 0))[:, 0]
        evidence = Evidence(own, OutsideForecast(delay).predict(river), at_origin, river.last, self.is_flow)
        return evidence, age_classes(future.outside.newest(times, delay)[1])

    def predict(self, origins: Origins) -> Prediction:
        river, _ = _archived(origins)
        own, learnt = self.base.predict(river), self.corrections.get(river.span.name, {})
        if not learnt.keys() - {WEATHER}:
            return own
        evidence, classes = self.evidence(river, own)
        unlearnt = Correction.unlearnt(self.prior(river.panel).share)
        by_class = np.array([learnt.get(outside_key(at), unlearnt) for at in range(classes.max() + 1)])
        return Correction(*by_class[classes].swapaxes(0, 1)).apply(evidence)


def _moved_and_widened(prediction: Prediction, mean: np.ndarray, spread: np.ndarray) -> Prediction:
    """With another `(origin, lead)` mean, and a range that also allows for an independent error of this size."""

    def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
        median = prediction.quantiles(np.array([0.5]), rows)
        added = spread[rows][..., None] * [NormalDist().inv_cdf(probability) for probability in probabilities]
        offsets = np.sign(probabilities - 0.5) * np.hypot(prediction.quantiles(probabilities, rows) - median, added)
        return median + (mean - prediction.mean)[rows][..., None] + offsets

    return replace(prediction, mean=mean, quantile_function=quantiles)
