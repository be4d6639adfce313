"""Exponential smoothing in the state space forms of Hyndman et al.

statsmodels has these models, but it takes no gaps and can stop short of the optimum.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Literal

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
from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Seasons
from torchhydro.settings import SearchSpace, checked

_IMPOSSIBLE = 1e3
_RATE_BOUNDS = (1e-4, 1 - 1e-4)
_DAMPING_BOUNDS = (0.8, 0.98)


@dataclass(frozen=True)
class Form:
    """Error, trend and season: N is none, A additive, M multiplicative, and d damped."""

    error: str
    trend: str
    season: str

    def __str__(self) -> str:
        return f"{self.error},{self.trend},{self.season}"

    @property
    def is_stable(self) -> bool:
        """False for a multiplicative trend with an additive season, which can take the level to zero for good."""
        return not (self.trend.startswith("M") and self.season == "A")

    @property
    def kinds(self) -> np.ndarray:
        """The error, trend and season as the codes that `recursions.smooth` takes."""
        return np.array(["NAM".index(part[0]) for part in (self.error, self.trend, self.season)])


# Saved models hold an index into this, so the order is fixed.
FORMS = tuple(Form(*parts) for parts in product("AM", ("N", "A", "Ad", "M", "Md"), "NAM"))


class ETS(SeriesModel):
    """Exponential smoothing, in whichever of the 30 forms suits the series and has the lowest AICc.

    Args:
        features: The number of input features.
        outputs: The number of leads to forecast.
        error: The kind of error: A is additive, and M is multiplicative, which needs a positive series.
        trend: The kind of trend: N is none, A is additive and M is multiplicative; Ad and Md are damped. A
            multiplicative trend with an additive season is unstable, and is fitted only if you ask for both.
        season: N is no season, A is additive and M is multiplicative. A season needs 2 to 24 steps a year.
        additive_only: Choose among the six additive forms alone.
        criterion: What the fit optimises: the squared error one step ahead, or the likelihood. Under the likelihood, a
            multiplicative error is measured relative to the forecast.
    """

    search_space: ClassVar[SearchSpace] = {"trend": ["N", "A", "Ad"], "criterion": ["mse", "likelihood"]}

    form: Tensor
    rates: Tensor
    scale: Tensor
    floor: Tensor
    opening: Tensor
    first_state: Tensor
    last_state: Tensor

    @checked
    def __init__(
        self,
        features: int,
        outputs: int,
        error: Literal["auto", "A", "M"] = "auto",
        trend: Literal["auto", "N", "A", "Ad", "M", "Md"] = "auto",
        season: Literal["auto", "N", "A", "M"] = "auto",
        additive_only: bool = False,
        criterion: Literal["mse", "likelihood"] = "mse",
    ) -> None:
        super().__init__(features, outputs)
        if additive_only and "M" in error + trend + season:
            raise TorchHydroError("ETS cannot have a multiplicative part and additive_only. Leave out one of them.")
        self.error, self.trend, self.season = error, trend, season
        self.additive_only, self.criterion = additive_only, criterion
        self._declare(form=0, rates=[1, 0, 0, 1], scale=1, floor=0, opening=[0, 0])
        self._declare(first_state=[0, 0, 0], last_state=[0, 0, 0])

    def fit(self, values: np.ndarray, seasons: Seasons) -> None:
        values = self._learn_mean(values)
        start = first_known(values)
        scale = np.nanmean(np.abs(values)) or 1.0
        values, position = values[start:] / scale, np.array(seasons.position[start:], dtype=np.int64)
        forms = self._candidates(values, seasons)
        if self.criterion == "mse":
            # The kind of error changes only the likelihood, so under squared error it makes no second model.
            forms = [form for form in forms if form.error == forms[0].error]
        fits = [_Fit(form, values, position, seasons.period, self.criterion) for form in forms]
        best = min(fits, key=_Fit.optimize)
        if best.cost(best.parameters) >= _IMPOSSIBLE:
            raise TorchHydroError(
                f"ETS({best.form}) cannot follow this series. Leave model.head.error, trend and season at auto."
            )
        rates, state = best.unpack(best.parameters)
        self._store(form=FORMS.index(best.form), rates=rates, scale=scale, floor=np.nanmin(values) / 10)
        self._store(opening=[values[0], position[0]], first_state=state, last_state=best.run(best.parameters)[1])

    def roll(self, values: np.ndarray, seasons: Seasons) -> np.ndarray:
        from torchhydro.baselines.recursions import smooth

        form, scale = FORMS[int(self.form)], float(self.scale)
        values = with_gaps(values) / scale
        start = first_known(values)
        forecasts = np.full((len(values), self.outputs), float(self.mean) / scale)
        if start < len(values):
            position = np.array(seasons.position[start:], dtype=np.int64)
            if len(position) < len(values) - start + self.outputs or (
                form.season != "N" and not 0 <= position.min() <= position.max() < len(self.last_state) - 2
            ):
                raise TorchHydroError("These seasons do not fit the ETS model. Give a record at its training step.")
            # The first state belongs to the first training value. A later extract goes on from the end of training.
            same_start = np.allclose([values[start], position[0]], array(self.opening), rtol=1e-5, atol=0)
            state = array(self.first_state if same_start else self.last_state)
            if "M" in form.trend + form.season:
                values = np.maximum(values, float(self.floor))
            smooth(values[start:], position, form.kinds, array(self.rates), state, forecasts[start:])
        return forecasts * scale

    def describe(self) -> dict[str, Any]:
        form = FORMS[int(self.form)]
        used = {"alpha": True, "beta": form.trend != "N", "gamma": form.season != "N", "phi": "d" in form.trend}
        rates = {name: rate for name, rate in zip(used, self.rates.tolist(), strict=True) if used[name]}
        return {"form": str(form), **rates}

    def _candidates(self, values: np.ndarray, seasons: Seasons) -> list[Form]:
        """The forms that both the settings and the training `values` allow."""
        positive = np.nanmin(values) > 0
        seasonal = has_short_season(seasons) and np.sum(~np.isnan(values)) >= 2 * seasons.period
        if not positive and "M" in self.error + self.trend + self.season:
            raise TorchHydroError(
                "A multiplicative ETS form needs a positive series, and this one reaches zero or less. "
                "Use A or auto for model.head.error, trend and season."
            )
        if not seasonal and self.season in ("A", "M"):
            raise TorchHydroError(
                f"A seasonal ETS form needs 2 to {LONGEST_SEASON} steps a year and two years of training values. "
                "Set model.head.season=N, or resample the record to monthly."
            )
        return [
            form
            for form in FORMS
            if all(getattr(self, part) in ("auto", getattr(form, part)) for part in ("error", "trend", "season"))
            and ((positive and not self.additive_only) or "M" not in str(form))
            and (seasonal or form.season == "N")
            and (form.is_stable or "auto" not in (self.trend, self.season))
        ]


class _Fit:
    """Fits one form.

    Its `parameters` are those of alpha, beta / alpha, gamma / (1 - alpha), phi and the initial state that the form has.
    Written as these ratios, they have simple bounds.
    """

    def __init__(self, form: Form, values: np.ndarray, position: np.ndarray, period: int, criterion: str) -> None:
        self.form, self.values, self.position = form, values, position
        self.kinds = (form if criterion == "likelihood" else Form("A", form.trend, form.season)).kinds
        self.no_forecasts = np.empty((len(values), 0))
        self.neutral_season = float(form.season == "M")
        trended, damped, seasonal = form.trend != "N", "d" in form.trend, form.season != "N"
        profile = self._profile(period) if seasonal else np.zeros(1)
        adjusted = profile[position[: len(values)]] if seasonal else 0.0
        self.adjusted = values / adjusted if form.season == "M" else values - adjusted
        # The last seasonal term follows from the others.
        self.template = np.array([0.5, 0, 0, 0.9 if damped else 1, 0, form.trend[0] == "M", *profile])
        self.free = np.flatnonzero([True, trended, seasonal, damped, True, trended, *[True] * (len(profile) - 1)])
        self.parameters = self.template[self.free]

    def unpack(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the optimiser's `parameters` into the rates (alpha, beta, gamma, phi) and the initial state."""
        full = self.template.copy()
        full[self.free] = parameters
        full[1] *= full[0]
        full[2] *= 1 - full[0]
        full[-1] = self.neutral_season * (len(full) - 6) - full[6:-1].sum()
        return full[:4], full[4:]

    def run(self, parameters: np.ndarray) -> tuple[tuple[float, float, int], np.ndarray]:
        """Smooth the series with these parameters. Returns the sums from `recursions.smooth`, and the final state."""
        from torchhydro.baselines.recursions import smooth

        rates, state = self.unpack(parameters)
        return smooth(self.values, self.position, self.kinds, rates, state, self.no_forecasts), state

    def cost(self, parameters: np.ndarray) -> float:
        """What the optimiser minimises: -2 log likelihood per row, up to a constant."""
        (squares, log_scale, rows), _ = self.run(parameters)
        cost = math.log(squares / rows + 1e-24) + 2 * log_scale / rows
        return cost if math.isfinite(cost) else _IMPOSSIBLE

    def optimize(self) -> float:
        """Find the best `parameters`, and return their AICc."""
        from scipy.optimize import minimize

        limits = [_RATE_BOUNDS] * 3 + [_DAMPING_BOUNDS] + [(-math.inf, math.inf)] * (len(self.template) - 4)
        bounds = [limits[index] for index in self.free]
        # The likelihood often has one optimum with a slow level and another with a quick one.
        # It is also climbed from no season at all, as the mean season can make a forecast negative.
        flats = (False,) if self.form.season == "N" else (False, True)
        for alphas, flat in product(((0.01, 0.1, 0.3), (0.6, 0.99)), flats):
            starts = [self._start(alpha, beta, flat) for alpha in alphas for beta in (1e-3, 0.1, 0.9)]
            with np.errstate(all="ignore"):
                found = minimize(
                    self.cost, min(starts, key=self.cost), method="SLSQP", bounds=bounds, options={"ftol": 1e-10}
                ).x
            self.parameters = min([self.parameters, *starts, found], key=self.cost)
        cost, rows = self.cost(self.parameters), self.run(self.parameters)[0][2]
        if cost >= _IMPOSSIBLE:
            return math.inf
        # A record too short for AICc to be defined ranks forms by their size alone.
        return min(aicc(rows * cost, len(self.free) + 1, rows), 1e12 * len(self.free))

    def _start(self, alpha: float, beta: float, flat: bool) -> np.ndarray:
        """A starting point for the optimiser, with the mean seasonal pattern or, if `flat`, with none."""
        full = self.template.copy()
        full[:3] = alpha, beta, 0.01
        full[4] = np.nanmean((self.values if flat else self.adjusted)[: math.ceil(1 / alpha)])
        if flat:
            full[6:] = self.neutral_season
        return full[self.free]

    def _profile(self, period: int) -> np.ndarray:
        """The `(period,)` mean seasonal pattern, as factors or as offsets to suit the form."""
        known = ~np.isnan(self.values)
        position, values = self.position[: len(self.values)][known], self.values[known]
        counts = np.bincount(position, minlength=period)
        means = np.where(counts, np.bincount(position, values, period) / np.maximum(counts, 1), values.mean())
        return means / means.mean() if self.form.season == "M" else means - means.mean()
