"""A forecast as arrays: its mean, and any quantile, chance or trace on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchhydro.evaluation.intervals import LEVELS, chance_above, chance_name, quantile_name
from torchhydro.model.dependence import Dependence

QuantileFunction = Callable[[np.ndarray, slice], np.ndarray]
"""From probabilities and a slice of the rows to `(row, lead, probability)` quantiles."""

_ALL = slice(None)
# Each value's whole distribution takes some kilobytes while it is worked out.
_VALUES_PER_PIECE = 20_000
_COARSE_SPACING = 64


@dataclass(frozen=True)
class Prediction:
    """In the target's units. A row is an origin, or until they are mixed one weather scenario of an origin."""

    mean: np.ndarray
    """`(row, lead)`"""
    quantile_function: QuantileFunction | None = None
    """None for a member that gives the mean alone."""
    past_means: np.ndarray | None = None
    """`(step, lead)`: the forecasts from each of the steps up to the last origin, if they had to be made anyway."""
    dependence: Callable[[int], Dependence | None] | None = field(default=None, kw_only=True)
    """Gives how one origin's leads go together, if the member knows better than its recent errors would show."""

    def quantiles(self, probabilities: np.ndarray, rows: slice = _ALL) -> np.ndarray:
        """`(row, lead, probability)`, for increasing probabilities."""
        assert self.quantile_function is not None
        return self.quantile_function(probabilities, rows)

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        """`(row, lead, threshold)`: the chance that the target is above each threshold at that lead."""
        rows, horizon = self.mean.shape
        chances, size = np.empty((rows, horizon, len(thresholds))), max(_VALUES_PER_PIECE // horizon, 1)
        for piece in (slice(start, start + size) for start in range(0, rows if thresholds else 0, size)):
            whole = self.quantiles(LEVELS, piece).reshape(-1, len(LEVELS))
            chances[piece] = np.stack([chance_above(level, whole).reshape(-1, horizon) for level in thresholds], -1)
        return chances

    def traces(self, probabilities: np.ndarray, rows: slice = _ALL) -> np.ndarray:
        """`(row, trace, lead)`: whole hydrographs, at the `(trace, lead)` probabilities that a `Dependence` draws."""
        return _read_off(self.quantiles(LEVELS, rows)[:, :, None], probabilities)

    @staticmethod
    def chance_column(level: float, side: str = "above") -> str:
        """The name of the column with the chance of being above a level, or else at or below it."""
        return chance_name(level).replace("above", side)

    @staticmethod
    def column_names(quantiles: Sequence[float], above: Sequence[float]) -> list[str]:
        """The keys of `columns`, in order."""
        return list(dict.fromkeys(["predicted", *map(quantile_name, sorted(quantiles)), *map(chance_name, above)]))

    def columns(
        self, quantiles: Sequence[float], above: Sequence[float] = (), below: Sequence[float] = ()
    ) -> dict[str, np.ndarray]:
        """The `(row, lead)` values of a forecast table: the mean, these quantiles, and the chances of these levels."""
        found = {"predicted": self.mean}
        if probabilities := sorted(set(quantiles)):
            values = self.quantiles(np.array(probabilities, dtype=float))
            found |= {quantile_name(probability): values[..., at] for at, probability in enumerate(probabilities)}
        if above:
            chances = self.exceedance(above)
            found |= {chance_name(threshold): chances[..., at] for at, threshold in enumerate(above)}
        if below:
            chances = 1 - self.exceedance(below)
            found |= {self.chance_column(level, "below"): chances[..., at] for at, level in enumerate(below)}
        return found

    def tabulated(self) -> "Prediction":
        """With its quantiles worked out and kept as a table, which frees all that they were worked out from."""
        table = self.quantiles(LEVELS)

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            return np.apply_along_axis(lambda values: np.interp(probabilities, LEVELS, values), -1, table[rows])

        return replace(self, quantile_function=quantiles)

    def widened(self, factor: float, is_flow: bool) -> "Prediction":
        """With every quantile so many times as far from the mean, though not below zero for a flow."""

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            mean = self.mean[rows][..., None]
            values = mean + factor * (self.quantiles(probabilities, rows) - mean)
            return np.maximum(values, 0.0) if is_flow else values

        return replace(self, quantile_function=quantiles)

    def holding_mean(self) -> "Prediction":
        """With a 90% range that holds the mean, which a rare flood can lift above nearly every outcome."""

        def quantiles(probabilities: np.ndarray, rows: slice) -> np.ndarray:
            values, mean = self.quantiles(probabilities, rows), self.mean[rows][..., None]
            values = np.where(probabilities <= 0.05, np.minimum(values, mean), values)
            return np.where(probabilities >= 0.95, np.maximum(values, mean), values)

        return replace(self, quantile_function=quantiles)

    @staticmethod
    def mixture(parts: Sequence["Prediction"], origins: int) -> "Prediction":
        """One distribution for each origin, from scenarios of equal weight, each with the model's own error around it.

        Each part has the same number of rows for every origin, which are some of the scenarios.
        """

        def by_scenario(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([array.reshape(origins, -1, *array.shape[1:]) for array in arrays], axis=1)

        scenarios = by_scenario([part.quantiles(LEVELS) for part in parts]).swapaxes(1, 2)
        mean = by_scenario([part.mean for part in parts]).mean(1)
        return _Mixture(mean, None, parts[0].past_means, scenarios, dependence=parts[0].dependence)


@dataclass(frozen=True)
class _Mixture(Prediction):
    scenarios: np.ndarray = None  # type: ignore[assignment]
    """`(origin, lead, scenario, level)`: each scenario's quantiles at `LEVELS`."""

    def quantiles(self, probabilities: np.ndarray, rows: slice = _ALL) -> np.ndarray:
        return np.array([[_mixed_quantiles(lead, probabilities) for lead in row] for row in self.scenarios[rows]])

    def tabulated(self) -> Prediction:
        return self

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        whole = self.scenarios.reshape(-1, len(LEVELS))
        return np.stack([chance_above(one, whole).reshape(*self.mean.shape, -1).mean(-1) for one in thresholds], -1)

    def traces(self, probabilities: np.ndarray, rows: slice = _ALL) -> np.ndarray:
        return _read_off(self.scenarios[rows], probabilities)


def _read_off(quantiles: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """`(row, trace, lead)`, from `(row, lead, scenario, level)` quantiles. The traces take the scenarios in turn."""
    position = np.interp(probabilities, LEVELS, np.arange(len(LEVELS)))
    lower = np.minimum(position.astype(int), len(LEVELS) - 2)
    leads, scenarios = np.arange(quantiles.shape[1]), np.arange(len(probabilities))[:, None] % quantiles.shape[2]
    low, high = quantiles[:, leads, scenarios, lower], quantiles[:, leads, scenarios, lower + 1]
    return low + (position - lower) * (high - low)


def _mixed_quantiles(scenarios: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """From `(scenario, level)` quantiles at `LEVELS`. Averaging those, and not chances, would lose the spread."""

    def chances_below(values: np.ndarray) -> np.ndarray:
        return np.mean([np.interp(values, scenario, LEVELS) for scenario in scenarios], axis=0)

    # Just below each value too, so that the step at a dry river's zero stays a step.
    values = np.unique([scenarios, np.nextafter(scenarios, -np.inf)])
    # A coarse look finds the stretches that hold the quantiles, and only those are worked out in full.
    stretches = np.unique(chances_below(values[::_COARSE_SPACING]).searchsorted(probabilities, "right"))
    near = stretches[:, None] * _COARSE_SPACING - np.arange(_COARSE_SPACING + 1)
    values = values[np.unique(near.clip(0, len(values) - 1))]
    return np.interp(probabilities, chances_below(values), values).clip(scenarios.min(), None)
