"""ARIMA and seasonal ARIMA by exact maximum likelihood.

The filter is ours because order selection fits dozens of models, and statsmodels takes seconds for each on a long
daily record.
"""

import math
import warnings
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from torchhydro.baselines.common import (
    LONGEST_SEASON,
    SeriesModel,
    aicc,
    array,
    first_known,
    has_short_season,
    with_gaps,
)
from torchhydro.data.selection import adf
from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Seasons
from torchhydro.settings import Annotated, Field, SearchSpace, checked

_EDGE = 0.9995
_MOST_DIFFERENCES = 2
# More values than this would slow the search and hardly move a dozen coefficients.
_MOST_VALUES = 50_000

# The numbers of AR, MA, seasonal AR and seasonal MA terms.
Sizes = tuple[int, ...]


class ARIMA(SeriesModel):
    """ARIMA or seasonal ARIMA, with orders chosen by stationarity tests and a stepwise search on AICc.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        order: [p, d, q], the numbers of AR terms, differences and MA terms. Chosen from the training rows if left out.
        seasonal: Add seasonal terms if the record has 2 to 24 steps a year.
        seasonal_order: [P, D, Q], the same for the seasonal terms; giving it turns them on. If it is left out, each is
            chosen as 0 or 1.
        max_order: The highest p and q to try.
    """

    search_space: ClassVar[SearchSpace] = {"max_order": {"low": 1, "high": 5}, "seasonal": [False, True]}

    orders: Tensor
    ar: Tensor
    ma: Tensor
    differencing: Tensor
    centre: Tensor

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        order: Annotated[list[Annotated[int, Field(ge=0, le=30)]], Field(min_length=3, max_length=3)] | None = None,
        seasonal: bool = False,
        seasonal_order: Annotated[list[Annotated[int, Field(ge=0, le=3)]], Field(min_length=3, max_length=3)]
        | None = None,
        max_order: Annotated[int, Field(ge=0, le=30)] = 5,
    ) -> None:
        super().__init__(features, outputs)
        if any(given and given[1] > _MOST_DIFFERENCES for given in (order, seasonal_order)):
            raise TorchHydroError("ARIMA takes at most 2 differences. Lower the middle number of the order.")
        self.order, self.seasonal, self.seasonal_order, self.max_order = order, seasonal, seasonal_order, max_order
        self._declare(orders=[0] * 7, ar=[1], ma=[1], differencing=[1], centre=0)

    def fit(self, values: np.ndarray, seasons: Seasons) -> None:
        values = self._learn_mean(values)
        start, scale = np.flatnonzero(~np.isnan(values))[-_MOST_VALUES:][0], np.nanstd(values) or 1.0
        values = (values[start:] - float(self.mean)) / scale
        period = seasons.period
        if any(self.seasonal_order or ()) and not has_short_season(seasons):
            raise TorchHydroError(
                f"Seasonal ARIMA needs 2 to {LONGEST_SEASON} steps a year, and this record has {period}. "
                "Leave out model.head.seasonal_order, or resample the record to monthly."
            )
        seasonal = self.seasonal and has_short_season(seasons) and np.sum(~np.isnan(values)) >= 3 * period
        if self.seasonal_order:
            seasonal_differences = self.seasonal_order[1]
        else:
            seasonal_differences = int(seasonal and _has_season(values, seasons.position[start : start + len(values)]))
        differences = (
            self.order[1]
            if self.order
            else _differences(values[period:] - values[:-period] if seasonal_differences else values)
        )
        differencing = reduce(
            np.convolve,
            [np.array([1.0, -1.0])] * differences + [_stretch(np.array([1, -1]), period)] * seasonal_differences,
            np.ones(1),
        )

        ranges = [(n, n) for n in self.order[::2]] if self.order else [(0, self.max_order)] * 2
        ranges += [(n, n) for n in self.seasonal_order[::2]] if self.seasonal_order else [(0, int(seasonal))] * 2
        best = _stepwise(_Problem(values, differencing, period), ranges)
        if best.aicc == math.inf and (self.order or self.seasonal_order):
            raise TorchHydroError(
                f"{np.sum(~np.isnan(values))} training values are too few for these ARIMA orders. "
                "Lower them, or leave them out to have them chosen."
            )
        p, q, yearly_p, yearly_q = map(len, best.partials)
        ar, ma = _polynomials(best.partials, period)
        self._store(
            orders=[p, differences, q, yearly_p, seasonal_differences, yearly_q, period],
            ar=ar,
            ma=ma,
            differencing=differencing,
        )
        self._store(centre=float(self.mean) + scale * best.centre)

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        values = with_gaps(values) - float(self.centre)
        start = first_known(values)
        forecasts = np.zeros((len(values), self.outputs))
        _filter(values[start:], array(self.ar), array(self.ma), array(self.differencing), forecasts[start:])
        return forecasts + float(self.centre)

    def describe(self) -> dict[str, Any]:
        orders = [int(number) for number in self.orders]
        seasonal = {"seasonal_order": orders[3:6], "period": orders[6]} if any(orders[3:6]) else {}
        return {"order": orders[:3], **seasonal}


@dataclass(frozen=True)
class _Fitted:
    """One fitted model.

    `partials` holds the AR, MA, seasonal AR and seasonal MA polynomials as partial autocorrelations. Any values within
    (-1, 1) then give a stationary and invertible model.
    """

    partials: list[np.ndarray]
    centre: float
    aicc: float


@dataclass(frozen=True)
class _Problem:
    """A standardised series and its differencing polynomial, to which models of different orders are fitted."""

    values: np.ndarray
    differencing: np.ndarray
    period: int

    def fit(self, sizes: Sizes, near: _Fitted) -> _Fitted:
        """Fit the model with these numbers of terms by maximum likelihood, starting from the coefficients of `near`."""
        from scipy.optimize import least_squares

        has_mean = len(self.differencing) == 1
        ends = np.cumsum(sizes)

        def residuals(parameters: np.ndarray) -> tuple[np.ndarray, int]:
            """Scaled so that their sum of squares is least where the likelihood is highest."""
            *partials, centre = np.split(parameters, ends)
            ar, ma = _polynomials(partials, self.period)
            no_forecasts = np.empty((len(self.values), 0))
            errors, log_variances = _filter(self.values - centre.sum(), ar, ma, self.differencing, no_forecasts)
            unscored = np.isnan(errors)
            errors[unscored] = 0
            rows = len(errors) - int(unscored.sum())
            return errors * math.exp(log_variances / (2 * max(rows, 1))), rows

        starts = [np.pad(old, (0, size))[:size] for old, size in zip(near.partials, sizes, strict=True)]
        parameters = np.concatenate([*starts, ([near.centre] if has_mean else [])])
        errors, rows = residuals(parameters)
        if 0 < len(parameters) < rows - 2 and errors.any():
            edge = np.array([_EDGE] * sum(sizes) + ([np.inf] if has_mean else []))
            found = least_squares(lambda x: residuals(x)[0], parameters, bounds=(-edge, edge), ftol=1e-7, max_nfev=40)
            parameters, errors = found.x, found.fun
        deviance = rows * math.log(np.sum(errors**2) / max(rows, 1) + 1e-24)
        *partials, centre = np.split(parameters, ends)
        return _Fitted(partials, float(centre.sum()), aicc(deviance, len(parameters) + 1, rows))


def _stepwise(problem: _Problem, ranges: list[tuple[int, int]]) -> _Fitted:
    """Search as Hyndman and Khandakar do: move to the neighbouring orders with the best AICc until none is better.

    `ranges` has the lowest and highest number of AR, MA, seasonal AR and seasonal MA terms.
    """
    lowest, highest = np.transpose(ranges)
    blank = _Fitted([np.empty(0)] * 4, 0.0, math.inf)
    moves = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 1]])
    tried: dict[Sizes, _Fitted] = {}
    best, proposals = blank, np.array([[0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [2, 2, 1, 1]])
    while True:
        for sizes in map(tuple, np.clip(proposals, lowest, highest).tolist()):
            if sizes not in tried:
                tried[sizes] = problem.fit(sizes, best)
        sizes, leader = min(tried.items(), key=lambda entry: entry[1].aicc)
        if leader is best:
            return best
        best, proposals = leader, np.concatenate([sizes - moves, sizes + moves])


def _polynomials(partials: list[np.ndarray], period: int) -> tuple[np.ndarray, np.ndarray]:
    """The AR and MA lag polynomials, from lag 0, with their seasonal factors multiplied in."""
    factors = []
    for reflections in partials:
        polynomial = np.ones(1)
        for reflection in reflections:
            polynomial = np.append(polynomial, 0.0)
            polynomial = polynomial - reflection * polynomial[::-1]
        factors.append(polynomial)
    ar, ma, yearly_ar, yearly_ma = factors
    return np.convolve(ar, _stretch(yearly_ar, period)), np.convolve(ma, _stretch(yearly_ma, period))


def _stretch(polynomial: np.ndarray, period: int) -> np.ndarray:
    """Turn a polynomial in years into one in steps, by moving the coefficient of lag k to lag k * `period`."""
    stretched = np.zeros((len(polynomial) - 1) * period + 1)
    stretched[::period] = polynomial
    return stretched


def _filter(
    values: np.ndarray, ar: np.ndarray, ma: np.ndarray, differencing: np.ndarray, forecasts: np.ndarray
) -> tuple[np.ndarray, float]:
    """Run the Kalman filter over `values`, and fill `forecasts`, which is `(time, leads)`.

    The differences are folded into the AR polynomial, so that a gap loses only its own rows. Returns the standardised
    errors and the sum of the logs of their variances.
    """
    from torchhydro.baselines.recursions import DIFFUSE, kalman

    integrated = np.convolve(ar, differencing)
    size = max(len(integrated) - 1, len(ma))

    def padded(terms: np.ndarray) -> np.ndarray:
        return np.append(terms, np.zeros(size - len(terms)))

    # The stationary covariance is a sum over all past shocks, and each pass doubles how many it holds.
    transition = np.eye(size, k=1)
    transition[:, 0] = padded(-ar[1:])
    covariance = np.outer(padded(ma), padded(ma))
    for _ in range(20):
        covariance += transition @ covariance @ transition.T
        transition = transition @ transition
        if not 1e-8 < np.abs(transition).max() < 1e6:
            break
    # Each difference leaves one starting value unknown, which reaches the state through the AR polynomial.
    for lag in range(len(differencing) - 1):
        unknown = np.roll(padded(ar), lag)
        covariance += DIFFUSE * np.outer(unknown, unknown)
    return kalman(values, padded(-integrated[1:]), padded(ma), covariance, forecasts)


def _has_season(values: np.ndarray, position: np.ndarray) -> bool:
    """Whether the means by time of year differ at the 1% level."""
    from scipy.stats import f_oneway

    known = ~np.isnan(values)
    groups = [values[known & (position == place)] for place in np.unique(position[known])]
    with warnings.catch_warnings(action="ignore"):
        return len(groups) > 1 and bool(f_oneway(*groups).pvalue < 0.01)


def _differences(values: np.ndarray) -> int:
    """The number of differences to take: one more while KPSS rejects stationarity and ADF does not reject a unit root.

    Alone, KPSS would difference most long daily records, and ADF most short annual ones.
    """
    from statsmodels.tsa.stattools import kpss

    for taken in range(_MOST_DIFFERENCES):
        known, unit_root = values[~np.isnan(values)], adf(values)
        if len(known) < 10 or np.ptp(known) < 1e-9 or (unit_root and unit_root.stationary):
            return taken
        with warnings.catch_warnings(action="ignore"):  # It warns of any p-value beyond its table.
            if kpss(known, nlags=int(3 * math.sqrt(len(known)) / 13))[1] >= 0.05:
                return taken
        values = np.diff(values)
    return _MOST_DIFFERENCES
