"""The sweeps of VMD and their gradient. `torch_gains` in the layer's module is the readable statement of the same.

The sweeps work on the cosine transform, which is the spectrum of the mirrored signal. Frequencies are multiplied by the
root of alpha. A state has a row for each mode, with its centre and energy last. A spare has two rows: the spectrum that
no mode has claimed, and the dual.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from torchhydro.layers._kernels import aligned_empty, compiled
from torchhydro.layers._kernels.vectors import Vector, fold, join, load, repeat, store

_WIDTH, _HALF = 8, 4
_CENTRE, _ENERGY = -2, -1
# The backward pass keeps about this many values of one window's latest sweeps, and this many earlier states from which
# to make the other sweeps again.
_TRAIL_VALUES = 2**20
_SHORTEST_TRAIL = _CHECKPOINTS = 16


class Settings(NamedTuple):
    alpha: float
    sweeps: int
    tol: float
    tau: float
    empty: float
    sort: bool


@compiled(fuse=True, inner=True)
def _filter(frequency: np.ndarray, at: int, centre: float) -> tuple[Vector, Vector, Vector]:
    """The denominators at two vectors of frequencies, and one over their product: one slow division serves both."""
    low, high = load(frequency, at, _HALF) - centre, load(frequency, at + _HALF, _HALF) - centre
    low, high = 1 + low * low, 1 + high * high
    return low, high, 1 / (low * high)


@compiled(fuse=True, inner=True)
def _update(old: np.ndarray, new: np.ndarray, unclaimed: np.ndarray, frequency: np.ndarray, empty: float) -> None:
    """Give one mode its share of what is on offer, and move its centre. `new` may be `old`.

    Going down the frequencies, the sum of the running sums of energy is its moment. The filter is worked out two steps
    ahead, so that nothing waits for a division.
    """
    centre, energy, moment = old[_CENTRE], repeat(0.0, _WIDTH), repeat(0.0, _WIDTH)
    top = len(frequency) - _WIDTH
    ready, coming = _filter(frequency, top, centre), _filter(frequency, top - _WIDTH, centre)
    for step in range(len(frequency) // _WIDTH):
        at, (low, high, inverse) = top - _WIDTH * step, ready
        gain = join(high, low) * inverse
        ready, coming = coming, _filter(frequency, at - 2 * _WIDTH, centre)
        offered = load(unclaimed, at, _WIDTH) + load(old, at, _WIDTH)
        taken = offered * gain
        store(new, at, taken)
        store(unclaimed, at, offered - taken)
        moment += energy
        energy += taken * taken
    total = new[_ENERGY] = fold(energy, 1) + empty
    new[_CENTRE] = (fold(moment * frequency[_WIDTH] + energy * load(frequency, 0, _WIDTH), 1) + empty * centre) / total


@compiled(fuse=True, inner=True)
def _sweep(trail: np.ndarray, spare: np.ndarray, frequency: np.ndarray, sweeps: int, settings: Settings) -> int:
    """Make up to so many sweeps from `trail[0]`, each into the next place round the trail.

    Returns the number after which the modes had settled, or one more than `sweeps` if they had not.
    """
    unclaimed, dual = spare[0], spare[1]
    for sweep in range(sweeps):
        old, new, change = trail[sweep % len(trail)], trail[(sweep + 1) % len(trail)], 0.0
        for mode in range(len(old)):
            _update(old[mode], new[mode], unclaimed, frequency, settings.empty)
            if settings.tol:
                moved = repeat(0.0, _WIDTH)
                for at in range(0, len(frequency), _WIDTH):
                    step = load(new[mode], at, _WIDTH) - load(old[mode], at, _WIDTH)
                    moved += step * step
                change += fold(moved, 1) / new[mode, _ENERGY]
        if settings.tau:
            for i in range(len(frequency)):
                ascent = settings.tau / 2 * (unclaimed[i] + dual[i])
                unclaimed[i] += ascent
                dual[i] -= ascent
        if change < settings.tol:
            return sweep + 1
    return sweeps + 1


@compiled(inner=True)
def _start(spectrum: np.ndarray, state: np.ndarray, spare: np.ndarray, alpha: float) -> float:
    """Fill in the state before the first sweep, for the spectrum over its norm. Returns that norm."""
    power = 0.0
    for i in range(len(spectrum)):
        power += spectrum[i] * spectrum[i]
    norm = np.sqrt(power) if power else 1.0
    for mode in range(len(state)):
        for i in range(state.shape[1]):
            state[mode, i] = 0.0
        state[mode, _CENTRE] = np.sqrt(alpha) * mode / (2 * len(state))
    for i in range(spare.shape[1]):
        spare[0, i], spare[1, i] = spectrum[i] / norm if i < len(spectrum) else 0.0, 0.0
    return norm


@compiled(inner=True)
def _position(state: np.ndarray, mode: int, settings: Settings) -> int:
    """Where a mode goes in the output. Modes with equal centres, or with NaN, stay in the order that they have."""
    if not settings.sort:
        return mode
    centre, position = state[mode, _CENTRE], 0
    for other in range(len(state)):
        if state[other, _CENTRE] < centre or (other < mode and not state[other, _CENTRE] > centre):
            position += 1
    return position


@compiled()
def _mode_rows(
    spectra: np.ndarray,
    out: np.ndarray,
    trail: np.ndarray,
    spare: np.ndarray,
    frequency: np.ndarray,
    settings: Settings,
) -> None:
    for row in range(len(spectra)):
        norm = _start(spectra[row], trail[0], spare, settings.alpha)
        made = min(_sweep(trail, spare, frequency, settings.sweeps, settings), settings.sweeps)
        last = trail[made % len(trail)]
        for mode in range(out.shape[1]):
            position = _position(last, mode, settings)
            for i in range(out.shape[2]):
                out[row, position, i] = norm * last[mode, i]


@compiled(fuse=True, inner=True)
def _pull_back_update(
    old: np.ndarray, new: np.ndarray, by_mode: np.ndarray, by_left: np.ndarray, frequency: np.ndarray, empty: float
) -> float:
    """The chain rule through `_update`. Returns the derivative by the logarithm of alpha.

    The old mode and the unclaimed spectrum count only as a sum, so `by_mode` becomes the derivative by either.
    """
    centre, by_moment = old[_CENTRE], by_mode[_CENTRE] / new[_ENERGY]
    slope, level = 2 * by_moment, 2 * by_moment * (centre - new[_CENTRE])
    by_offset, by_alpha = repeat(0.0, _HALF), repeat(0.0, _HALF)
    offset, onward = load(frequency, 0, _HALF) - centre, load(frequency, _HALF, _HALF) - centre
    gain, onward_gain = 1 / (1 + offset * offset), 1 / (1 + onward * onward)
    for step in range(len(frequency) // _HALF):
        at = _HALF * step
        taken, by_rest = load(new, at, _HALF), load(by_left, at, _HALF)
        lever = taken * offset
        through_filter = (load(by_mode, at, _HALF) - by_rest + level * taken + slope * lever) * gain
        store(by_mode, at, by_rest + through_filter)
        pull = through_filter * lever
        by_offset += pull
        by_alpha += pull * offset
        offset, gain, onward = onward, onward_gain, load(frequency, at + _WIDTH, _HALF) - centre
        onward_gain = 1 / (1 + onward * onward)
    by_mode[_CENTRE] = by_moment * empty + 2 * fold(by_offset, 1)
    return -fold(by_alpha, 1)


@compiled(fuse=True, inner=True)
def _pull_back_sweeps(
    trail: np.ndarray, by_state: np.ndarray, by_spare: np.ndarray, frequency: np.ndarray, settings: Settings
) -> float:
    by_unclaimed, by_dual, by_alpha = by_spare[0], by_spare[1], 0.0
    by_left = by_unclaimed
    for sweep in range(len(trail) - 1, 0, -1):
        if settings.tau:
            for i in range(len(frequency)):
                by_ascent = settings.tau / 2 * (by_left[i] - by_dual[i])
                by_unclaimed[i] = by_left[i] + by_ascent
                by_dual[i] += by_ascent
            by_left = by_unclaimed
        for mode in range(len(by_state) - 1, -1, -1):
            old, new = trail[sweep - 1, mode], trail[sweep, mode]
            by_alpha += _pull_back_update(old, new, by_state[mode], by_left, frequency, settings.empty)
            by_left = by_state[mode]
    for i in range(len(frequency)):
        by_unclaimed[i] = by_left[i]
    return by_alpha


@compiled(inner=True)
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for row in range(len(source)):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@compiled()
def _gradient_rows(
    spectra: np.ndarray,
    by_modes: np.ndarray,
    by_alphas: np.ndarray,
    trail: np.ndarray,
    states: np.ndarray,
    spares: np.ndarray,
    frequency: np.ndarray,
    settings: Settings,
) -> None:
    """Replace each spectrum with the derivative of the loss by it: the sweeps again, then their transposes.

    `states` and `spares` are the checkpoints. The last of each is for derivatives, and the spare before it for sweeps.
    """
    by_state, by_spare, spare = states[-1], spares[-1], spares[-2]
    span = len(trail) - 1
    spans_apart = -(-settings.sweeps // (span * (len(states) - 1)))
    for row in range(len(spectra)):
        norm = _start(spectra[row], trail[0], spare, settings.alpha)
        last = 0
        while True:
            if last % spans_apart == 0:
                _copy(states[last // spans_apart], trail[0])
                _copy(spares[last // spans_apart], spare)
            left = settings.sweeps - last * span
            made = _sweep(trail, spare, frequency, min(span, left), settings)
            if made <= span or left <= span:
                break
            _copy(trail[0], trail[span])
            last += 1
        _start(spectra[row, :0], by_state, by_spare, 0.0)
        for mode in range(len(by_state)):
            position = _position(trail[min(made, left)], mode, settings)
            _copy(by_state[mode : mode + 1], by_modes[row, position : position + 1])
        by_alpha = _pull_back_sweeps(trail[: min(made, left) + 1], by_state, by_spare, frequency, settings)
        for wanted in range(last - 1, -1, -1):
            _copy(trail[span], states[wanted // spans_apart])
            _copy(spare, spares[wanted // spans_apart])
            for _ in range(wanted % spans_apart + 1):
                _copy(trail[0], trail[span])
                _sweep(trail, spare, frequency, span, settings)
            by_alpha += _pull_back_sweeps(trail, by_state, by_spare, frequency, settings)
        by_alphas[row] = norm * by_alpha / settings.alpha
        for i in range(spectra.shape[1]):
            spectra[row, i] = by_spare[0, i]


def _frequencies(bins: int, alpha: float) -> np.ndarray:
    """They run on to fill at least two vectors. Loops that work ahead read two more beyond either end."""
    frequency = aligned_empty(max(2 * _WIDTH, bins + -bins % _WIDTH) + 4 * _WIDTH)
    frequency[:] = (np.arange(len(frequency)) - 2 * _WIDTH) * (np.sqrt(alpha) / (2 * bins))
    return frequency[2 * _WIDTH : -2 * _WIDTH]


def _rows(count: int, rows: int, frequency: np.ndarray) -> np.ndarray:
    return aligned_empty(count, rows, len(frequency) + _WIDTH)


def modes_of(x: np.ndarray, modes: int, settings: Settings) -> np.ndarray:
    """`(rows, mode, time)`."""
    frequency, out = _frequencies(x.shape[1], settings.alpha), np.empty((len(x), modes, x.shape[1]))
    trail, spare = _rows(2 if settings.tol else 1, modes, frequency), _rows(1, 2, frequency)[0]
    _mode_rows(dct(x), out, trail, spare, frequency, settings)
    return idct(out, overwrite_x=True)


def gradient_of(x: np.ndarray, by_modes: np.ndarray, by_alphas: np.ndarray, settings: Settings) -> np.ndarray:
    """The derivative of the loss by x, from that by the result of `modes_of`. Fills in each row's by alpha."""
    _, modes, steps = by_modes.shape
    frequency = _frequencies(steps, settings.alpha)
    span = min(settings.sweeps, max(_SHORTEST_TRAIL, _TRAIL_VALUES // (modes * len(frequency))))
    kept = min(_CHECKPOINTS, -(-settings.sweeps // span))
    rooms = _rows(span + 1, modes, frequency), _rows(kept + 1, modes, frequency), _rows(kept + 2, 2, frequency)
    # The transpose of the cosine transform is its inverse, but for a weight on each frequency.
    weight = np.where(np.arange(steps) == 0, 4.0 * steps, 2.0 * steps)
    spectra, by_spectra = dct(x), dct(by_modes, overwrite_x=True)
    by_spectra /= weight
    _gradient_rows(spectra, by_spectra, by_alphas, *rooms, frequency, settings)
    return idct(spectra * weight, overwrite_x=True)
