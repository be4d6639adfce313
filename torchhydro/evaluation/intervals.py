"""Locally adaptive conformal intervals.

The expected size of an error, above and below the forecast, is a power law in a few cues known at the origin. Errors on
held-out rows, divided by that size, give the distribution from which every quantile is read.
"""

from dataclasses import dataclass

import numpy as np

LEVELS = np.concatenate([[0.001, 0.002], np.linspace(0.005, 0.995, 199), [0.998, 0.999]])
RECENT_STEPS = 8
CUES = 3
# Sizes are in units of the river's typical change; smaller ones are not told apart.
_FLOOR = 0.003
_FEWEST_FOR_A_LAW = 30


def error_cues(forecast: np.ndarray, history: np.ndarray, low: float, change: np.ndarray) -> np.ndarray:
    """`(origin, lead, cue)`: logs of the forecast's height, of its move from the last value, and of recent moves."""
    recent = np.abs(np.diff(history, axis=1)).mean(axis=1, keepdims=True)
    cues = np.broadcast_arrays(np.maximum(forecast - low, 0), np.abs(forecast - history[:, -1:]), recent)
    return np.log(np.stack(cues, axis=-1) / change[:, None] + _FLOOR)


@dataclass(frozen=True)
class Calibration:
    """One river's error distribution, in units of its typical change."""

    laws: np.ndarray
    """`(lead, side, 1 + cue)`: the log of the error's size, below and above the forecast."""
    ratios: np.ndarray
    """`(lead, level)`: quantiles at `LEVELS` of the errors over their expected size."""

    @classmethod
    def learn(cls, errors: np.ndarray, cues: np.ndarray) -> "Calibration":
        """`errors` is observed less forecast, `(origin, lead)`, NaN where nothing was observed."""
        leads = errors.shape[1]
        laws, ratios = np.zeros((leads, 2, 1 + CUES)), np.zeros((leads, len(LEVELS)))
        for lead in range(leads):
            known = ~np.isnan(errors[:, lead])
            error, cue = errors[known, lead], cues[known, lead]
            if not len(error):
                laws[lead], ratios[lead] = laws[lead - 1], ratios[lead - 1]
                continue
            for side, rows in enumerate([error < 0, error > 0]):
                rows = rows if rows.sum() >= _FEWEST_FOR_A_LAW else np.ones_like(rows)
                laws[lead, side] = _power_law(np.log(np.abs(error[rows]) + _FLOOR), cue[rows])
            law = laws[lead, (error > 0).astype(int)]
            size = np.exp(law[:, 0] + (law[:, 1:] * cue).sum(-1))
            # Plotting positions k / (n + 1) are the conformal correction for a finite sample.
            ratios[lead] = np.quantile(error / size, LEVELS, method="weibull")
        return cls(laws, ratios)

    def offsets(self, cues: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`(origin, lead, level)`: what to add to the forecast. They never cross, nor shrink with lead."""
        sizes = np.exp(self.laws[..., 0] + (cues[:, :, None] * self.laws[..., 1:]).sum(-1))
        ratios = np.stack([np.interp(levels, LEVELS, row) for row in self.ratios])
        offsets = ratios * np.where(ratios > 0, sizes[..., 1:], sizes[..., :1])
        # The central 80% always holds the forecast, even where errors nearly all fall on one side.
        offsets = offsets.clip(np.where(levels >= 0.9, 0, -np.inf), np.where(levels <= 0.1, 0, np.inf))
        upward, downward = np.maximum.accumulate(offsets, axis=1), np.minimum.accumulate(offsets, axis=1)
        return np.where(levels > 0.5, upward, np.where(levels < 0.5, downward, offsets))


def chance_above(threshold: float, quantiles: np.ndarray) -> np.ndarray:
    """From `(row, level)` quantiles at `LEVELS`. It stays within 0.1% of the ends, which the errors cannot resolve."""
    return np.array([1 - np.interp(threshold, row, LEVELS) for row in quantiles])


def quantile_name(level: float) -> str:
    whole, _, fraction = f"{100 * level:.6f}".rstrip("0").partition(".")
    return f"q{whole:0>2}" + (f".{fraction}" if fraction else "")


def _power_law(log_size: np.ndarray, cues: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    # Powers are not negative, so intervals widen in floods; the ridge keeps a handful of rows near a constant width.
    centre = cues.mean(axis=0)
    design = np.vstack([cues - centre, 2.0 * np.eye(CUES)])
    powers = nnls(design, np.concatenate([log_size - log_size.mean(), np.zeros(CUES)]))[0]
    return np.concatenate([[log_size.mean() - centre @ powers], powers])
