"""A season's flow from what followed the same date in earlier years, allowing for the water that the basin holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchhydro.data.snow import snowpack

FEWEST_YEARS = 6
_MOST_YEARS = 40
_DAYS_PER_YEAR = 365.25
_RAIN_DAYS, _FLOW_DAYS = 182, 30
# Nearby dates count too, so that one storm of one year does not mark its day for ever.
_SHIFT_DAYS = (-6, 0, 6)
# A month's mean temperature says too little about its snow.
_LONGEST_STEP_FOR_SNOW = 11
# The slopes are drawn to zero by so many years, times the odds that the fit leaves the total's variance unexplained.
_RIDGE_OF_RAIN, _RIDGE_OF_ALL, _GREATEST_ODDS = 0.5, 3.0, 4.0
# The greatest variance of the flow's logarithm. A river that is mostly dry would ask for more.
_WIDEST = 4.0
_VALUES_PER_PIECE = 2_000_000


@dataclass(frozen=True)
class EarlierYears:
    """The mean of two regressions for each lead: on the last half year's rain, and on that, the snow and the flow."""

    flow: np.ndarray
    holdings: np.ndarray
    """`(step, kind)`: what the basin held at each step. The first kind is the rain, if there is any."""
    step_days: float
    horizon: int

    @classmethod
    def of(
        cls, flow: np.ndarray, rain: np.ndarray, temperature: np.ndarray, step_days: float, horizon: int
    ) -> "EarlierYears":
        """From a record's columns, with rain in mm a step and temperature in degrees C. Any may be all NaN."""

        def recent(values: np.ndarray, days: float) -> np.ndarray:
            steps = max(round(days / step_days), 1)
            return pd.Series(values).rolling(steps, min_periods=max(round(0.8 * steps), 1)).mean().to_numpy()

        holdings = [recent(rain, _RAIN_DAYS), recent(flow, _FLOW_DAYS)]
        if step_days <= _LONGEST_STEP_FOR_SNOW:
            holdings.append(
                np.where(np.isnan(holdings[0] + temperature), np.nan, snowpack(rain, temperature, step_days))
            )
        return cls(flow, np.column_stack(holdings), step_days, horizon)

    def years(self, origins: np.ndarray) -> np.ndarray:
        """`(origin,)`: how many earlier years each of these rows can learn from."""
        return self._cases(origins)[1].sum(1)

    def means(self, origins: np.ndarray) -> np.ndarray:
        """`(origin, lead)`, from nothing later than each of the rows `origins`."""
        size = max(_VALUES_PER_PIECE // (len(_SHIFT_DAYS) * _MOST_YEARS * self.horizon), 1)
        means = []
        for some in (origins[start : start + size] for start in range(0, len(origins), size)):
            cases, weights = self._cases(some)
            following = self._following(cases)
            means.append((self._shares(cases, weights, following, self.holdings[some][:, None]) @ following)[:, 0])
        return self._smoothed(np.maximum(np.concatenate(means), 0))

    def quantiles(self, origin: int, mean: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """`(lead, probability)`: lognormal about one row's `(lead,)` mean, as wide as the earlier years' errors."""
        errors, usual = self.errors(origin)
        years = max(len(errors) / len(self._shifts), FEWEST_YEARS)
        # The fit flatters its own years, and errs on a new one too. A wetter year is less certain.
        variance = self._smoothed(np.square(errors).sum(0) / max(len(errors), 1)) * (years + 3) / (years - 3)
        spread = np.log1p(variance / np.maximum(mean * self._smoothed(usual), 1e-30)).clip(max=_WIDEST)[:, None]
        normal = torch.special.ndtri(torch.tensor(probabilities)).numpy()
        return mean[:, None] * np.exp(np.sqrt(spread) * normal - spread / 2)

    def errors(self, origin: int) -> tuple[np.ndarray, np.ndarray]:
        """`(case, lead)`: what the regressions leave unexplained in the earlier years; and those years' mean flow."""
        cases, weights = self._cases(np.array([origin]))
        following, used = self._following(cases), weights[0] > 0
        errors = following - self._shares(cases, weights, following, self.holdings[cases]) @ following
        return errors[0, used], following[0, used].sum(0) / max(used.sum(), 1)

    @property
    def _shifts(self) -> np.ndarray:
        return np.unique(np.round(np.array(_SHIFT_DAYS) / self.step_days))

    def _smoothed(self, by_lead: np.ndarray) -> np.ndarray:
        """The mean over about a week of leads, which fills in the days between the shifted dates."""
        reach, leads = int(3 / self.step_days), np.arange(self.horizon)
        return np.mean([by_lead[..., (leads + at).clip(0, self.horizon - 1)] for at in range(-reach, reach + 1)], 0)

    def _cases(self, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(origin, case)` rows of the same date in earlier years, and their weights, which sum to 1 for a year."""
        shifts = self._shifts
        years = np.arange(1, min(origins.max() * self.step_days / _DAYS_PER_YEAR + 1, _MOST_YEARS) + 1)
        cases = origins[:, None] - np.add.outer(np.round(years * _DAYS_PER_YEAR / self.step_days), shifts).ravel()
        is_usable = (cases >= 0) & (cases + self.horizon <= origins[:, None])
        cases = np.where(is_usable, cases, 0).astype(int)
        gaps = np.append(0, np.isnan(np.append(self.flow, np.full(self.horizon, np.nan))).cumsum())
        is_usable &= gaps[cases + self.horizon + 1] - gaps[cases + 1] <= self.horizon // 10
        return cases, is_usable / len(shifts)

    def _following(self, cases: np.ndarray) -> np.ndarray:
        """`(origin, case, lead)`: the flow after each case. A gap has the value before it."""
        filled = pd.Series(self.flow).ffill().fillna(0.0).to_numpy()
        return filled[np.minimum(cases[..., None] + np.arange(1, self.horizon + 1), len(filled) - 1)]

    def _shares(
        self, cases: np.ndarray, weights: np.ndarray, following: np.ndarray, holdings: np.ndarray
    ) -> np.ndarray:
        """`(origin, row, case)`: each case's share of the forecast for some `(origin, row, kind)` holdings."""
        known = weights[..., None] * ~np.isnan(self.holdings[cases])
        years = known.sum(1, keepdims=True)
        usual = np.nansum(known * self.holdings[cases], 1, keepdims=True) / np.maximum(years, 1e-9)
        spread = np.sqrt(
            np.nansum(known * (self.holdings[cases] - usual) ** 2, 1, keepdims=True) / np.maximum(years, 1e-9)
        )
        # What is unknown, never varies or is known for few years counts as usual.
        scale = np.where((spread > 1e-6 * np.abs(usual)) & (years > FEWEST_YEARS - 1.01), spread, np.inf)
        past, now = (np.nan_to_num((values - usual) / scale).clip(-4, 4) for values in (self.holdings[cases], holdings))
        shares = weights[:, None] / np.maximum(weights.sum(1), 1e-9)[:, None, None]
        totals = following.sum(-1, keepdims=True)
        past, totals = past - shares @ past, totals - shares @ totals
        for kinds, ridge in ((slice(1), _RIDGE_OF_RAIN), (slice(None), _RIDGE_OF_ALL)):
            weighted = (past[..., kinds] * weights[..., None]).swapaxes(1, 2)
            gram, identity = weighted @ past[..., kinds], np.eye(weighted.shape[1])
            errors = totals - past[..., kinds] @ np.linalg.solve(gram + 1e-9 * identity, weighted @ totals)
            gram = gram + ridge * _odds_unexplained(totals, errors, weights, len(identity)) * identity
            shares = shares + now[..., kinds] @ np.linalg.solve(gram, weighted) / 2
        return shares


def _odds_unexplained(totals: np.ndarray, errors: np.ndarray, weights: np.ndarray, slopes: int) -> np.ndarray:
    """`(origin, 1, 1)`, from the centred `(origin, case, 1)` totals and a fit's errors, allowing for its slopes."""
    variance, left = (weights[:, None] @ np.square(values) for values in (totals, errors))
    freedom = np.maximum(weights.sum(1) - 1, slopes + 1)[:, None, None]
    left = left * freedom / (freedom - slopes)
    return (left / np.maximum(variance - left, 1e-30)).clip(0.01, _GREATEST_ODDS)
