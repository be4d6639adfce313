"""Locally adaptive conformal intervals.

The expected size of an error, above and below the forecast, is a power law in a few predictors known at the origin.
Errors on held-out rows, divided by that size, give the distribution from which every quantile is read: one each for
low, middling and high water, so that the interval holds in floods and not only on average. Held-out
rows may hold no flood at all, so three more classes above those are widened until they hold the training floods too.
"""

from dataclasses import dataclass, replace

import numpy as np

LEVELS = np.concatenate([[0.001, 0.002], np.linspace(0.005, 0.995, 199), [0.998, 0.999]])
RECENT_STEPS = 8
PREDICTORS = 3
# Sizes are in units of the river's typical change; smaller ones are not told apart.
_FLOOR = 0.02
_CLASS_EDGES = (0.6, 0.85)
_FEWEST_ROWS_APART = 40
_FLOOD_EDGES = (0.97, 0.995, 0.9985)
# A network has fitted the floods of its training rows, the largest best. In others its errors are this much larger.
_FLOOD_OPTIMISM = (1.3, 1.5, 2.0)
_MOST_FLOOD_WIDENING = 4.0


Errors = tuple[np.ndarray, np.ndarray]
"""`(origin, lead)` errors, NaN where nothing was observed, and the `error_predictors` of their size."""


def error_predictors(forecast: np.ndarray, history: np.ndarray, low: float, change: np.ndarray) -> np.ndarray:
    """`(origin, lead, predictor)`: logs of the forecast's height, its move from the last value, and recent moves."""
    recent = np.abs(np.diff(history, axis=1)).mean(axis=1, keepdims=True)
    predictors = np.broadcast_arrays(np.maximum(forecast - low, 0), np.abs(forecast - history[:, -1:]), recent)
    return np.log(np.stack(predictors, axis=-1) / change[..., None] + _FLOOR)


@dataclass(frozen=True)
class Calibration:
    """One river's error distribution, in units of its typical change. Every array's first axis is the lead."""

    floors: np.ndarray
    """`(lead, predictor)`: smaller values count as these, so that a record drought does not narrow the intervals."""
    laws: np.ndarray
    """`(lead, side, 1 + predictor)`: the log of the error's size, below and above the forecast."""
    edges: np.ndarray
    """`(lead, class - 1)`: the forecast heights that part low, middling and high water."""
    ratios: np.ndarray
    """`(lead, class, level)`: quantiles at `LEVELS` of the errors over their expected size."""

    @classmethod
    def learn(cls, errors: np.ndarray, predictors: np.ndarray) -> "Calibration":
        """`errors` is observed less forecast, `(origin, lead)`, NaN where nothing was observed."""
        known = ~np.isnan(errors)
        leads = [_learn_lead(errors[rows, lead], predictors[rows, lead]) for lead, rows in enumerate(known.T)]
        return cls(*map(np.stack, zip(*leads, strict=True)))

    def with_flood_classes(self, fitted: Errors, held_out: Errors) -> "Calibration":
        """With three classes for the highest forecasts, in which the 90% interval holds 90% of these errors."""
        errors = np.concatenate([fitted[0], held_out[0]])
        predictors = np.concatenate([fitted[1], held_out[1]])
        low, high = self.offsets(predictors, np.array([0.05, 0.95])).transpose(2, 0, 1)
        needed = np.abs(errors) / np.maximum(np.where(errors > 0, high, -low), _FLOOR)
        edges = np.maximum(np.quantile(predictors[..., 0], _FLOOD_EDGES, axis=0), self.edges[:, -1])
        ratios, widening = [self.ratios], 1.0
        for edge, enlarged in zip(edges, _FLOOD_OPTIMISM, strict=True):
            factors = np.where(np.arange(len(errors)) < len(fitted[0]), enlarged, 1.0)[:, None]
            in_floods = (factors * needed)[(predictors[..., 0] > edge) & ~np.isnan(needed)]
            if len(in_floods):
                widening = np.clip(np.quantile(in_floods, 0.9), widening, _MOST_FLOOD_WIDENING)
            ratios.append(widening * self.ratios[:, -1:])
        return replace(self, edges=np.hstack([self.edges, edges.T]), ratios=np.hstack(ratios))

    def ratios_at(self, levels: np.ndarray) -> np.ndarray:
        return np.array([[np.interp(levels, LEVELS, row) for row in lead] for lead in self.ratios])

    def offsets(self, predictors: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`(origin, lead, level)`: what to add to the forecast. They never cross, nor shrink with lead."""
        # Export runs this on tensors, with a first axis of rows on every array.
        predictors = np.maximum(predictors, self.floors)
        sizes = np.exp(self.laws[..., 0] + (predictors[:, :, None] * self.laws[..., 1:]).sum(-1))
        wanted = self.ratios_at(levels)
        ratios = wanted[..., 0, :]
        for edge in range(self.edges.shape[-1]):
            ratios = np.where(predictors[..., :1] > self.edges[..., edge, None], wanted[..., edge + 1, :], ratios)
        # A dry spell repeats one error exactly; the margin keeps rounding from deciding whether it is covered.
        offsets = 1.0001 * ratios * np.where(ratios > 0, sizes[..., 1:], sizes[..., :1])
        # The central 80% always holds the forecast, even where errors nearly all fall on one side.
        offsets = offsets.clip(np.where(levels >= 0.9, 0, -np.inf), np.where(levels <= 0.1, 0, np.inf))
        upward, downward = np.maximum.accumulate(offsets, axis=1), np.minimum.accumulate(offsets, axis=1)
        return np.where(levels > 0.5, upward, np.where(levels < 0.5, downward, offsets))


def optimism(fitted: Errors, held_out: Errors) -> float:
    """How many times larger held-out errors are than fitted ones at the same predictors; at least 1."""
    samples = [
        (np.abs(errors[~np.isnan(errors)]), predictors[~np.isnan(errors)]) for errors, predictors in (fitted, held_out)
    ]
    powers = _power_law(np.log(samples[0][0] + _FLOOR), samples[0][1])[1:]
    seen, unseen = (np.quantile(sizes / np.exp(predictors @ powers), 0.8) for sizes, predictors in samples)
    return max(1.0, float(unseen / seen)) if seen > 0 else 1.0


def _learn_lead(errors: np.ndarray, predictors: np.ndarray) -> tuple[np.ndarray, ...]:
    floors = np.quantile(predictors, 0.2, axis=0)
    predictors = np.maximum(predictors, floors)
    laws = np.stack(
        [
            _power_law(np.log(np.abs(errors[rows]) + _FLOOR), predictors[rows])
            for rows in map(_or_all, (errors < 0, errors > 0))
        ]
    )
    law = laws[(errors > 0).astype(int)]
    ratios = errors / np.exp(law[:, 0] + (law[:, 1:] * predictors).sum(-1))
    edges = np.quantile(predictors[:, 0], _CLASS_EDGES)
    classes = (predictors[:, :1] > edges).sum(-1)
    # Plotting positions k / (n + 1) are the conformal correction for a finite sample.
    by_class = [np.quantile(ratios[_or_all(classes == at)], LEVELS, method="weibull") for at in range(len(edges) + 1)]
    return floors, laws, edges, np.stack(by_class)


def _or_all(rows: np.ndarray) -> np.ndarray:
    return rows if rows.sum() >= _FEWEST_ROWS_APART else np.ones_like(rows)


def chance_above(threshold: float, quantiles: np.ndarray) -> np.ndarray:
    """From `(row, level)` quantiles at `LEVELS`. It stays within 0.1% of the ends, which the errors cannot resolve."""
    upper = np.count_nonzero(quantiles <= threshold, axis=1).clip(1, len(LEVELS) - 1)
    low, high = np.take_along_axis(quantiles, upper[:, None] - [1, 0], axis=1).T
    part = np.divide(threshold - low, high - low, out=(threshold >= high).astype(float), where=high > low).clip(0, 1)
    return 1 - (LEVELS[upper - 1] + part * np.diff(LEVELS)[upper - 1])


def quantile_name(level: float) -> str:
    whole, _, fraction = f"{100 * level:.6f}".rstrip("0").partition(".")
    return f"q{whole:0>2}" + (f".{fraction}" if fraction else "")


def chance_name(threshold: float) -> str:
    """The column that holds the chance of being above a threshold."""
    return f"p_above_{threshold:.12g}"


def _power_law(log_size: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    # Powers are not negative, so intervals widen in floods; the ridge keeps a handful of rows near a constant width.
    centre = predictors.mean(axis=0)
    design = np.vstack([predictors - centre, 2.0 * np.eye(PREDICTORS)])
    powers = nnls(design, np.concatenate([log_size - log_size.mean(), np.zeros(PREDICTORS)]))[0]
    return np.concatenate([[log_size.mean() - centre @ powers], powers])
