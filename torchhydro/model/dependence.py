"""How a forecast's errors at different leads go together, which turns a distribution per lead into hydrographs.

The ranks of past errors are drawn whole, one past forecast at a time, as in the Schaake shuffle. Gaussian noise is
mixed in, so that traces do not merely repeat the past, and it takes over where the past is short.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

# Without any past errors, the correlation of leads i <= j is (i / j) to this power, as it is on daily flow.
_USUAL_POWER = 0.8
# The usual correlation counts as this many past forecasts that do not overlap.
_USUAL_WEIGHT = 3.0
_NOISE_SHARE = 0.15
_MOST_MISSING = 0.25
_FEWEST_CASES = 8
_FEWEST_DRAWS = 1000


@dataclass(frozen=True)
class Dependence:
    scores: np.ndarray
    """`(case, lead)`: past errors, each lead's turned into normal scores by their ranks."""
    trust: float
    """The share of the dependence that comes from `scores`. The rest is the usual one."""

    @classmethod
    def learn(cls, errors: np.ndarray, independent_cases: float | None = None) -> "Dependence":
        """From `(case, lead)` errors of past forecasts, which are NaN where nothing was observed.

        `independent_cases` says how many of them do not overlap. By default they are taken to be a step apart.
        """
        horizon = errors.shape[1]
        errors = errors[np.isnan(errors).mean(1) <= _MOST_MISSING]
        if len(errors) < _FEWEST_CASES or not (np.nanmax(errors, initial=-np.inf) > np.nanmin(errors, initial=np.inf)):
            return cls(np.zeros((1, horizon)), 0.0)
        if np.isnan(errors).any():
            errors = pd.DataFrame(errors).interpolate(axis=1, limit_direction="both").fillna(0.0).to_numpy()
        scores = torch.special.ndtri(torch.from_numpy((_ranks(errors) + 0.5) / len(errors))).numpy()
        cases = len(errors) / horizon if independent_cases is None else independent_cases
        return cls(scores / scores.std(0), cases / (cases + _USUAL_WEIGHT))

    def draw(self, n: int, seed: int, exact: bool = False) -> np.ndarray:
        """`(trace, lead)` probabilities.

        Each lead's are spread evenly from 0 to 1. Fewer than 1,000 are the first of 1,000, unless `exact` is true.
        """
        (cases, horizon), draws = self.scores.shape, n if exact else max(n, _FEWEST_DRAWS)
        random = np.random.default_rng(seed)
        past = self.scores[random.integers(cases, size=draws)]
        like_past = random.standard_normal((draws, horizon)) @ _root(self.scores.T @ self.scores / cases)
        learnt = np.sqrt(1 - _NOISE_SHARE) * past + np.sqrt(_NOISE_SHARE) * like_past
        scores = np.sqrt(self.trust) * learnt + np.sqrt(1 - self.trust) * _usual_scores(random, draws, horizon)
        return (_ranks(scores)[:n] + 0.5) / draws


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0, within each column. Equal values keep their order, and so stay together across columns."""
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, values.argsort(0, kind="stable"), np.arange(len(values), dtype=float)[:, None], 0)
    return ranks


def _root(covariance: np.ndarray) -> np.ndarray:
    """A matrix that gives rows of white noise this covariance, which may be singular."""
    return np.linalg.cholesky(covariance + 1e-8 * np.eye(len(covariance))).T


def _usual_scores(random: np.random.Generator, draws: int, horizon: int) -> np.ndarray:
    """A random walk whose variance grows as a power of the lead, scaled to a variance of 1."""
    variances = np.arange(horizon + 1) ** (2 * _USUAL_POWER)
    return (random.standard_normal((draws, horizon)) * np.sqrt(np.diff(variances))).cumsum(1) / np.sqrt(variances[1:])
