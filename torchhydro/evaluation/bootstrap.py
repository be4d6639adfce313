"""A bootstrap interval on the difference between two forecasts' NSE, which allows for errors that persist in time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.scores import aligned

_FEWEST_ROWS = 8


def difference_interval(
    observed: ArrayLike,
    predicted: ArrayLike,
    reference: ArrayLike,
    *,
    origin: ArrayLike | None = None,
    river: ArrayLike | None = None,
    block: int | None = None,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
) -> tuple[float, float] | None:
    """A moving-block bootstrap interval for the NSE of `predicted` minus the NSE of `reference`.

    Args:
        observed: `(rows,)`, in time order. A row that lacks any of its three values is left out.
        predicted: `(rows,)`, the forecast to judge.
        reference: `(rows,)`, the forecast to compare it with.
        origin: Each row's origin. Rows with the same one, such as several leads or rivers, are drawn together.
        river: Each row's river. If given, the interval is for the median of the rivers' differences.
        block: The length of a block, by default chosen from the data. Blocks wrap round the end of the record, so that
            every row counts equally.
        level: The interval's probability.
        draws: The number of resampled records.
        seed: The random seed.

    Returns:
        The two ends, or None if there are under eight rows or two blocks, or the observations hardly ever change.
    """
    if not 0 < level < 1 or draws < 1 or (block is not None and block < 1):
        raise TorchHydroError(
            f"Cannot bootstrap with level={level}, draws={draws} and block={block}. "
            "Give a level between 0 and 1, and draws and a block of at least 1."
        )
    table = np.stack(aligned(observed, predicted, reference))
    known = ~np.isnan(table).any(axis=0)
    steps = _numbered(np.arange(len(known)) if origin is None else origin, known)
    rivers = _numbered(np.zeros(len(known)) if river is None else river, known)
    length = steps.max(initial=-1) + 1
    if length < max(_FEWEST_ROWS, 2 * (block or 1)):
        return None
    table = table[:, known]
    with np.errstate(all="ignore"):
        own_rows = np.split(np.argsort(rivers, kind="stable"), np.bincount(rivers).cumsum()[:-1])
        varying = [_terms(table[:, rows], steps[rows], length) for rows in own_rows if np.ptp(table[0, rows])]
        if not varying or not np.isfinite(terms := np.stack(varying, axis=1)).all():
            return None
        gain, total = terms[0], terms[2].sum(axis=1, keepdims=True)
        block = block or _block_length(((gain - terms[2] * gain.sum(axis=1, keepdims=True) / total) / total).sum(0))
        resampled = _resampled_sums(terms.reshape(-1, length), block, draws, np.random.default_rng(seed))
        gains, sums, squares, counts = resampled.reshape(4, -1, draws)
        variation = squares - sums**2 / counts
        differences = np.where(variation > 1e-10 * total, gains / variation, np.nan)
    defined = ~np.isnan(differences).all(axis=0)
    if defined.mean() < level:
        return None
    low, high = np.quantile(np.nanmedian(differences[:, defined], axis=0), [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)


def _numbered(labels: ArrayLike, kept: np.ndarray) -> np.ndarray:
    """Number the distinct `labels` from 0 in sorted order, for the rows where `kept` is true."""
    return np.unique(np.asarray(labels)[kept], return_inverse=True)[1]


def _terms(table: np.ndarray, steps: np.ndarray, length: int) -> np.ndarray:
    """The four sums from which one river's difference in NSE follows, for each origin: `(4, length)`.

    `table` is `(3, rows)`: observed, predicted and reference. `steps` is the number of each row's origin.
    """
    observed, predicted, reference = table
    anomaly = observed - observed.mean()
    gain = (reference - observed) ** 2 - (predicted - observed) ** 2
    return np.stack([np.bincount(steps, term, length) for term in (gain, anomaly, anomaly**2, np.ones(len(steps)))])


def _block_length(influence: np.ndarray) -> int:
    """The cube root of the number of origins, made longer if their `influence` on the result is autocorrelated."""
    rows = len(influence)
    memory = np.clip(np.nan_to_num(np.sum(influence[1:] * influence[:-1]) / np.sum(influence**2)), 0, 0.999)
    stretch = max(1.0, (math.sqrt(6) * memory / (1 - memory**2)) ** (2 / 3))
    return min(math.ceil(stretch * rows ** (1 / 3)), rows // 4)


def _resampled_sums(terms: np.ndarray, block: int, draws: int, random: np.random.Generator) -> np.ndarray:
    """Sum each row of `terms`, which is `(term, origin)`, over `draws` resampled records. Returns `(term, draw)`."""
    rows = terms.shape[1]
    running = np.pad(np.concatenate([terms, terms[:, :block]], axis=1).cumsum(axis=1), ((0, 0), (1, 0)))
    totals = np.zeros((len(terms), draws))
    for filled in range(0, rows, block):
        starts = random.integers(rows, size=draws)
        totals += running[:, starts + min(block, rows - filled)] - running[:, starts]
    return totals
