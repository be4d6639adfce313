"""Scores of forecasts as they were issued, whether each is a single value, an ensemble or some quantiles."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from torchhydro.evaluation.ensembles import ensemble_crps, ensemble_quantiles
from torchhydro.evaluation.scores import CRPS_LEVELS, score

RANK_BINS = 10
RANGE = np.array([0.05, 0.95])


@dataclass(frozen=True)
class Issued:
    """One source's forecasts of one river. Every array has a first axis of rows."""

    mean: np.ndarray
    values: np.ndarray
    """`(row, value)`: the members, with NaN for any that are absent, or else the quantiles at `levels`."""
    levels: np.ndarray | None = None
    """The increasing probabilities of the quantiles."""

    def __getitem__(self, rows: np.ndarray) -> "Issued":
        return Issued(self.mean[rows], self.values[rows], self.levels)

    @property
    def has_range(self) -> bool:
        return self.values.shape[1] > 1

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """`(row, probability)`. Between and beyond given quantiles, the distribution is taken to be normal."""
        if self.levels is None:
            return ensemble_quantiles(self.values, probabilities)
        given, wanted = (np.array([NormalDist().inv_cdf(one) for one in each]) for each in (self.levels, probabilities))
        upper = given.searchsorted(wanted).clip(1, len(given) - 1)
        part = (wanted - given[upper - 1]) / (given[upper] - given[upper - 1])
        return (1 - part) * self.values[:, upper - 1] + part * self.values[:, upper]

    def outcomes(self) -> np.ndarray:
        """`(row, outcome)`: equally likely values."""
        return self.values if self.levels is None else self.quantiles(np.array(CRPS_LEVELS))

    def rank_shares(self, observed: np.ndarray) -> np.ndarray:
        """`(RANK_BINS,)`: the share of the observations in each tenth of the forecast distribution, lowest first.

        An observation between two members or quantiles, or level with some, is spread evenly over the probabilities
        that it could have. So a reliable forecast gives equal shares, whatever the size of its ensemble.
        """
        below, up_to = (self.values < observed[:, None]).sum(1), (self.values <= observed[:, None]).sum(1)
        if self.levels is None:
            ranks = np.count_nonzero(~np.isnan(self.values), axis=1) + 1
            low, high = below / ranks, (up_to + 1) / ranks
        else:
            edges = np.concatenate([[0], self.levels, [1]])
            low, high = edges[below], edges[up_to + 1]
        cumulative = (np.linspace(0, 1, RANK_BINS + 1) - low[:, None]) / (high - low)[:, None]
        return np.diff(cumulative.clip(0, 1).mean(axis=0))


def lead_scores(issued: Issued, observed: np.ndarray, persistence: np.ndarray) -> dict[str, Any]:
    """The scores of one source at one lead. `coverage` is that of the 90% range, and None for a single value."""
    scores = score(observed, issued.mean, persistence, thresholds=())
    low, high = issued.quantiles(RANGE).T
    return {
        "n": len(observed),
        **{name: scores[name] for name in ("skill", "nse", "kge", "rmse", "mae", "bias")},
        "crps": float(ensemble_crps(observed, issued.outcomes()).mean()),
        "coverage": float(np.mean((low <= observed) & (observed <= high))) if issued.has_range else None,
    }


def event_scores(issued: Issued, observed: np.ndarray, positions: np.ndarray, level: float) -> dict[str, Any]:
    """Hits, misses and false alarms at one lead, with each flood counted once however long it lasts.

    A flood is a run of rows that were observed above `level`, and it is a hit if the mean forecast was above the level
    for any of them. A false alarm is a run of forecasts above the level during which the river never was. `positions`
    are the rows' times, as increasing numbers of steps.
    """
    came, warned = observed > level, issued.mean > level
    found, justified = _any_in_each_run(came, warned, positions), _any_in_each_run(warned, came, positions)
    outcomes = issued.outcomes()
    chances = (outcomes > level).sum(1) / np.count_nonzero(~np.isnan(outcomes), axis=1)
    return {
        "events": len(found),
        "hits": int(found.sum()),
        "misses": int((~found).sum()),
        "false_alarms": int((~justified).sum()),
        "brier": float(np.mean((chances - came) ** 2)),
    }


def _any_in_each_run(in_run: np.ndarray, marked: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """For each run of rows `in_run`, whether any of its rows is `marked`. One missed issue does not end a run."""
    gaps = np.diff(positions)
    continues = np.append(False, in_run[:-1] & (gaps <= 2 * np.median(gaps) if len(gaps) else True))
    run = np.cumsum(in_run & ~continues) - 1
    return np.bincount(run[in_run], marked[in_run]) > 0
