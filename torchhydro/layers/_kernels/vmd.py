"""The sweeps of VMD and their gradient. `torch_gains` in the layer's module is the readable statement of the same."""

import numpy as np
from scipy.fft import dct, idct

from torchhydro.layers._kernels import compiled


@compiled(reorder=True)
def _sweep(
    power: np.ndarray,
    frequency: np.ndarray,
    gains: np.ndarray,
    trail: np.ndarray,
    alpha: float,
    sweeps: int,
    tol: float,
    tau: float,
    empty: float,
) -> int:
    """Fill `gains` and return the number of sweeps made.

    A `trail` that is not empty records each update of a mode: its gain, then its old centre, new centre and energy.
    """
    modes, bins = gains.shape
    centres, unclaimed, dual, old = np.empty(modes), np.empty(bins), np.empty(bins), np.empty(bins)
    for mode in range(modes):
        centres[mode] = mode / (2 * modes)
        for i in range(bins):
            gains[mode, i], unclaimed[i], dual[i] = 0.0, 1.0, 0.0
    for sweep in range(sweeps):
        change = 0.0
        for mode in range(modes):
            gain, centre = gains[mode], centres[mode]
            if tol:
                for i in range(bins):
                    old[i] = gain[i]
            energy, moment = empty, empty * centre
            for i in range(bins):
                offered, offset = unclaimed[i] + gain[i], frequency[i] - centre
                taken = offered / (1 + alpha * offset * offset)
                gain[i], unclaimed[i] = taken, offered - taken
                density = power[i] * taken * taken
                energy += density
                moment += density * frequency[i]
            centres[mode] = moment / energy
            if tol:
                moved = 0.0
                for i in range(bins):
                    moved += power[i] * (gain[i] - old[i]) * (gain[i] - old[i])
                change += moved / energy
            if len(trail):
                record = trail[sweep, mode]
                for i in range(bins):
                    record[i] = gain[i]
                record[bins], record[bins + 1], record[bins + 2] = centre, centres[mode], energy
        if tau:
            for i in range(bins):
                step = tau / 2 * (unclaimed[i] + dual[i])
                unclaimed[i] += step
                dual[i] -= step
        if change < tol:
            return sweep + 1
    return sweeps


@compiled()
def _frequencies(bins: int) -> np.ndarray:
    frequency = np.empty(bins)
    for i in range(bins):
        frequency[i] = i / (2 * bins)
    return frequency


@compiled()
def gain_rows(
    power: np.ndarray, modes: int, alpha: float, sweeps: int, tol: float, tau: float, empty: float
) -> np.ndarray:
    rows, bins = power.shape
    frequency, gains, no_trail = _frequencies(bins), np.empty((rows, modes, bins)), np.empty((0, 0, 0))
    for row in range(rows):
        _sweep(power[row], frequency, gains[row], no_trail, alpha, sweeps, tol, tau, empty)
    return gains


def modes_of(x: np.ndarray, modes: int, *settings: float) -> np.ndarray:
    """`(rows, mode, time)`. The cosine transform is the spectrum of the mirrored signal."""
    spectrum = dct(x)
    power = spectrum**2
    total = power.sum(-1, keepdims=True)
    gains = gain_rows(power / np.where(total == 0, 1, total), modes, *settings)
    gains *= spectrum[:, None]
    return idct(gains, overwrite_x=True)


@compiled(reorder=True)
def gradient_rows(
    powers: np.ndarray,
    by_output: np.ndarray,
    by_powers: np.ndarray,
    by_alphas: np.ndarray,
    alpha: float,
    sweeps: int,
    tol: float,
    tau: float,
    empty: float,
) -> None:
    """The chain rule through the sweeps, last first. `by_x` is the derivative of the loss by x."""
    rows, modes, bins = by_output.shape
    frequency, gains, trail = _frequencies(bins), np.empty((modes, bins)), np.empty((sweeps, modes, bins + 3))
    for row in range(rows):
        power, by_power, by_gains = powers[row], by_powers[row], by_output[row].copy()
        by_centres, by_unclaimed, by_dual = np.zeros(modes), np.zeros(bins), np.zeros(bins)
        made = _sweep(power, frequency, gains, trail, alpha, sweeps, tol, tau, empty)
        for sweep in range(made - 1, -1, -1):
            if tau:
                for i in range(bins):
                    by_step = tau / 2 * (by_unclaimed[i] - by_dual[i])
                    by_unclaimed[i] += by_step
                    by_dual[i] += by_step
            for mode in range(modes - 1, -1, -1):
                record, by_gain = trail[sweep, mode], by_gains[mode]
                centre, new_centre, by_moment = record[bins], record[bins + 1], by_centres[mode] / record[bins + 2]
                by_offset, by_alpha = 0.0, 0.0
                for i in range(bins):
                    taken, offset = record[i], frequency[i] - centre
                    by_density = by_moment * (frequency[i] - new_centre)
                    by_power[i] += by_density * taken * taken
                    by_taken = by_gain[i] + 2 * by_density * power[i] * taken - by_unclaimed[i]
                    through_filter = by_taken / (1 + alpha * offset * offset)
                    by_gain[i] = by_unclaimed[i] = by_unclaimed[i] + through_filter
                    by_offset -= through_filter * taken * offset
                    by_alpha -= through_filter * taken * offset * offset
                by_centres[mode] = by_moment * empty - 2 * alpha * by_offset
                by_alphas[row] += by_alpha
