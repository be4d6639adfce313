"""Measured weather made to look like a forecast of it, for teaching the network how far to trust one."""

import numpy as np


def as_forecast(
    rain: np.ndarray, temperature: np.ndarray, unrelated_rain: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`(origin, lead)` weather with errors of timing, of amount and of whole storms, which grow with lead."""
    rows, lead = len(rain), np.arange(1, rain.shape[1] + 1)
    moved = np.nan_to_num(rain) * np.minimum(random.exponential(0.08 + 0.04 * lead, rain.shape), 1)
    padded = np.pad(moved, ((0, 0), (1, 1)))
    rain = rain - moved + np.where(random.random((rows, 1)) < 0.5, padded[:, :-2], padded[:, 2:])
    wrong = np.minimum(random.exponential(1, (rows, 1)) * 0.07 * lead, 1)
    rain = (1 - wrong) * rain + wrong * np.nan_to_num(unrelated_rain)
    noise = 0.3 + 0.04 * lead
    draws = 0.6 * random.normal(size=(rows, 1)) + 0.8 * random.normal(size=rain.shape)
    drift = random.normal(0, 1, rain.shape).cumsum(1)
    return np.maximum(rain, 0) * np.exp(noise * draws - noise**2 / 2), temperature + drift
