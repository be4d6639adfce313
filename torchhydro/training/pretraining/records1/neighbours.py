"""Other gauges for records that come with none: the records whose changes best go with theirs, a step earlier."""

import numpy as np

from torchhydro.training.pretraining.records1.simulator import River

_NEIGHBOURS = 3
_FEWEST_SHARED_STEPS = 700
_LEAST_CORRELATION = 0.2


def with_neighbours(rivers: list[River]) -> list[River]:
    """`rivers`, grouped by step, with neighbours as the gauges of those that have none."""
    steps = dict.fromkeys(river.step_hours for river in rivers)
    return [found for step in steps for found in _paired([river for river in rivers if river.step_hours == step])]


def _paired(rivers: list[River]) -> list[River]:
    first_steps = [river.first_step for river in rivers]
    starts = np.array(first_steps) - min(first_steps)
    ends = starts + [len(river.target) for river in rivers]
    targets = np.full((len(rivers), ends.max()), np.nan, np.float32)
    for row, river, start, end in zip(targets, rivers, starts, ends, strict=True):
        row[start:end] = river.target
    changes = np.diff(targets)
    seen = (~np.isnan(changes)).astype(np.float32)
    changes = np.nan_to_num(changes)
    # Square roots keep one flood from deciding.
    changes = np.sign(changes) * np.sqrt(np.abs(changes))
    squares = changes**2 @ seen.T
    sizes = np.sqrt(squares * squares.T) + 1e-30
    leading = changes[:, 1:] @ changes[:, :-1].T / sizes
    merit = leading + 0.5 * (leading - leading.T) + 0.5 * (changes @ changes.T) / sizes
    merit[seen @ seen.T < _FEWEST_SHARED_STEPS] = 0
    np.fill_diagonal(merit, 0)
    found = []
    for river, merits, start, end in zip(rivers, merit, starts, ends, strict=True):
        best = [other for other in np.argsort(-merits)[:_NEIGHBOURS] if merits[other] > _LEAST_CORRELATION]
        found.append(river if len(river.gauges) else river._replace(gauges=targets[best, start:end]))
    return found
