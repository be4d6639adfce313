"""Pretrained weights, drawn over the weeks towards what the river's earlier years say of the season."""

from dataclasses import dataclass

import numpy as np
from torch import nn

from torchhydro.data.calendar import step_days
from torchhydro.model.dependence import Dependence
from torchhydro.model.earlier_years import FEWEST_YEARS, EarlierYears
from torchhydro.model.members.base import Member, Origins
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.prediction import Prediction
from torchhydro.model.spec import ModelSpec

# The earlier years take over between these leads, in days. They do so wholly if there are this many of them.
_FIRST_DAY, _FULL_DAY = 10, 40
_ENOUGH_YEARS = 10
# With this share of the whole horizon, their errors also say how the leads go together.
_DECIDING_SHARE = 0.4
_MONTH, _LONGEST_STEP = 28, 100


@dataclass(frozen=True)
class SeasonBlend(Member):
    """For a model without training. The two forecasts' means are mixed, and so are their quantiles."""

    pretrained: PretrainedMember
    step_days: float

    @classmethod
    def around(cls, pretrained: PretrainedMember, spec: ModelSpec) -> Member:
        """`pretrained` itself, unless it forecasts a flow far enough ahead."""
        days = step_days(spec.step)
        is_season = spec.is_flow and spec.config.horizon * days > _FIRST_DAY and 1 <= days <= _LONGEST_STEP
        # Given a monthly flow alone, the weights see its earlier years for themselves.
        return cls(pretrained, days) if is_season and (days < _MONTH or pretrained.spec.weather.rain) else pretrained

    def predict(self, origins: Origins) -> Prediction:
        assert isinstance(origins, RiverOrigins)
        near, panel, weather = self.pretrained.predict(origins), origins.panel, self.pretrained.spec.weather
        frame, horizon = panel.frames[origins.span.name], near.mean.shape[1]
        columns = dict(zip(frame.columns, frame.to_numpy().T, strict=True))
        rain, temperature = weather.values(columns, np.full(len(frame), np.nan))
        years = EarlierYears.of(frame.to_numpy()[:, 0], rain, temperature, self.step_days, horizon)
        rows = panel.rows(origins.span, origins.positions)

        # Earlier years know nothing of a weather forecast, so their share grows from where that ends.
        covered = np.zeros((len(origins.rows), 1))
        if self.pretrained.predictor.setup.rain_ahead:
            covered = np.isfinite(origins.future.at(rows, horizon)[str(weather.rain)]).cumprod(1).sum(1, keepdims=True)
        start = np.maximum(covered * self.step_days, _FIRST_DAY)
        days = np.arange(1, horizon + 1) * self.step_days
        by_lead = ((days - start) / (_FULL_DAY - _FIRST_DAY)).clip(0, 1)

        def by_years(rows: np.ndarray) -> np.ndarray:
            count = years.years(rows)[:, None]
            return np.where(count > FEWEST_YEARS - 0.01, np.minimum(count / _ENOUGH_YEARS, 1), 0.0)

        scenarios, seasonal = origins.future.scenarios, years.means(rows)
        share = by_lead * by_years(rows).repeat(scenarios, 0)
        past_means = near.past_means
        if past_means is not None:
            past = np.arange(1 - len(past_means), 1) + rows[-1]
            past_means = past_means + by_lead[-1] * by_years(past) * (years.means(past) - past_means)

        def quantiles(probabilities: np.ndarray, some: slice) -> np.ndarray:
            own, which = near.quantiles(probabilities, some), np.arange(len(share))[some] // scenarios
            theirs = {at: years.quantiles(int(rows[at]), seasonal[at], probabilities) for at in set(which)}
            return own + share[some, :, None] * (np.reshape([theirs[at] for at in which], own.shape) - own)

        def dependence(origin: int) -> Dependence | None:
            if share[origin * scenarios].mean() < _DECIDING_SHARE:
                return None
            return Dependence.learn(years.errors(int(rows[origin]))[0], float(years.years(rows[[origin]])[0]))

        mean = near.mean + share * (seasonal.repeat(scenarios, 0) - near.mean)
        return Prediction(mean, quantiles, past_means, dependence=dependence)

    def module(self) -> nn.Module:
        return self.pretrained.module()
