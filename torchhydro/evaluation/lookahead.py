"""Tests any function of a series for look-ahead: whether later values affect its earlier outputs, and how far back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchhydro.errors import TorchHydroError

_STEPS = 512
_FEWEST_STEPS = 16
# A run of neighbouring cuts meets every phase of a decimated transform; the others cover the record.
_NEIGHBOURING_CUTS = 64
_SPREAD_CUTS = 16
_ROUNDING = 200  # machine epsilons


@dataclass(frozen=True)
class Lookahead:
    """What `check_lookahead` found. Print it for a verdict in words."""

    steps: int
    """The largest number of steps by which an output was seen to look ahead. 0 for a causal decomposition."""
    unbounded: bool
    """Whether changes at the end of the record reached its start, so that a longer record would give more `steps`."""
    size: float
    """The largest change in an output before the changed values, in standard deviations of the record."""

    @property
    def causal(self) -> bool:
        return self.steps == 0

    def __str__(self) -> str:
        if self.causal:
            return "No look-ahead found: no output changed when later values did."
        reach = (
            "as far as the end of the record"
            if self.unbounded
            else f"up to {self.steps} step{'s' if self.steps > 1 else ''}"
        )
        return (
            f"It looks ahead {reach}: changing later values moved earlier outputs by up to {self.size:.2g} standard "
            "deviations. Decompose only what is known at each forecast's origin."
        )


def check_lookahead(
    decompose: Callable[[Any], Any], record: ArrayLike | None = None, *, tolerance: float | None = None
) -> Lookahead:
    """Change a record from some step on, and see which earlier outputs of `decompose` change with it.

    Args:
        decompose: Takes a one-dimensional NumPy array, or a tensor if it is a torch module. Returns arrays, tensors or
            data frames with one value per step, alone or in a list, tuple or dict.
        record: Values without gaps. By default 512 steps of a made-up river.
        tolerance: Changes under this many standard deviations of the record are ignored. By default, only rounding is.
    """
    random = np.random.default_rng(0)
    values = _made_up_river(random) if record is None else _checked(record)
    if tolerance is not None and not tolerance >= 0:
        raise TorchHydroError(f"The tolerance cannot be {tolerance}. Give a number from 0 up, such as 0.001.")
    steps, spread = len(values), values.std()
    original, rounding = _outputs(decompose, values)
    if not np.isfinite(original).any():
        raise TorchHydroError(
            "The decomposition returned no finite value, so there is nothing to check. Mend it first."
        )
    least = rounding if tolerance is None else tolerance * spread
    if (_change(original, _outputs(decompose, values)[0]) > least).any():
        raise TorchHydroError(
            "The decomposition gave two results for the same record. Seed its random numbers inside the function, and "
            "keep no state between calls."
        )

    late = steps - max(1, steps // 16)
    neighbours = range(max(1, late - _NEIGHBOURING_CUTS), late)
    furthest, size = 0, 0.0
    for cut in sorted({*neighbours, *np.linspace(1, steps - 1, _SPREAD_CUTS).astype(int).tolist()}):
        changed = values.copy()
        changed[cut:] = _other_future(values, steps - cut, random, above=cut % 2 == 0)
        change = _change(original, _outputs(decompose, changed)[0])[:, :cut]
        if len(moved := np.flatnonzero((change > least).any(axis=0))):
            furthest, size = max(furthest, cut - int(moved[0])), max(size, float(change.max() / spread))

    return Lookahead(furthest, furthest >= 0.9 * steps, size)


def _made_up_river(random: np.random.Generator) -> np.ndarray:
    rain = random.exponential(8, _STEPS) * (random.random(_STEPS) < 0.3)
    return 5 + random.random(_STEPS) + np.convolve(rain, 0.75 ** np.arange(40))[:_STEPS]


def _checked(record: ArrayLike) -> np.ndarray:
    try:
        values = np.array(record, dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or len(values) < _FEWEST_STEPS or not np.isfinite(values).all() or not np.ptp(values):
        raise TorchHydroError(
            f"The record must be one column of at least {_FEWEST_STEPS} numbers, with no gaps and not all equal. Give "
            "a stretch without gaps, or leave the record out."
        )
    return values


def _other_future(values: np.ndarray, steps: int, random: np.random.Generator, above: bool) -> np.ndarray:
    """`steps` random values `above` or below the range of `values`. A positive record stays positive.

    Going outside the range also exposes a function that scales by the record's minimum or maximum.
    """
    excess = random.uniform(0.1, 0.9, steps)
    if above:
        return values.max() + excess * np.ptp(values)
    low = values.min()
    return low - excess * (low if low > 0 else np.ptp(values)) if low else excess * np.ptp(values)


def _outputs(decompose: Callable[[Any], Any], values: np.ndarray) -> tuple[np.ndarray, float]:
    """Run `decompose` on `values`. Returns its `(component, time)` outputs, and how much rounding could change them."""
    if hasattr(decompose, "forward") and hasattr(decompose, "parameters"):
        import torch

        like = next(iter(decompose.parameters()), torch.empty(0, dtype=torch.float64))
        with torch.no_grad():
            result = decompose(torch.tensor(values).to(like))
    else:
        result = decompose(values.copy())
    parts = _parts(result, len(values))
    outputs = np.concatenate(parts).astype(float)
    precision = max(float(np.finfo(part.dtype if part.dtype.kind == "f" else float).eps) for part in parts)
    largest = np.abs(np.where(np.isfinite(outputs), outputs, 0)).max()
    return outputs, max(_ROUNDING * precision, 1e-12) * float(largest)


def _parts(result: Any, steps: int) -> list[np.ndarray]:
    """Whatever a user's function returned, as a list of `(component, time)` arrays."""
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple) and result and not np.isscalar(result[0]):
        return [part for inner in result for part in _parts(inner, steps)]
    array = np.asarray(result.detach().cpu() if hasattr(result, "detach") else result)
    if array.dtype.kind not in "biufc" or steps not in array.shape or not array.size:
        raise TorchHydroError(
            f"The decomposition returned a {type(result).__name__} of shape {array.shape}, which does not hold a "
            f"number for each of the record's {steps} steps. Return the components alone, each rebuilt to the record's "
            "length."
        )
    time_axis = max(axis for axis, length in enumerate(array.shape) if length == steps)
    array = np.moveaxis(array, time_axis, -1).reshape(-1, steps)
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def _change(original: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The absolute difference between two `(component, time)` outputs. It is infinite where only one is NaN."""
    # EMD finds another number of modes in another record. A mode that is not there is zero.
    rows = max(len(original), len(outputs))
    first, second = (np.pad(array, ((0, rows - len(array)), (0, 0))) for array in (original, outputs))
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where((first == second) | (np.isnan(first) & np.isnan(second)), 0.0, change)
