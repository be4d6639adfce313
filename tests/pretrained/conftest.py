import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster


def make_basin(days=900, seed=0):
    """A soil store that feeds a quick and a slow reservoir."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2001-01-01", periods=days, name="date")
    temp = 14 - 8 * np.cos(2 * np.pi * times.day_of_year / 365) + random.normal(0, 2, days)
    rain = random.exponential(10, days) * (random.random(days) < 0.33)
    soil, quick, slow, flow = 60.0, 0.0, 40.0, []
    for wet, warm in zip(0.4 * rain + 0.6 * np.roll(rain, 1), temp, strict=True):
        runoff = wet * min(soil / 140, 1) ** 2
        soil += wet - runoff - 0.0015 * soil * max(warm, 0)
        quick, slow = 0.55 * quick + 0.6 * runoff, 0.97 * slow + 0.4 * runoff
        flow.append(20 * (0.45 * quick + 0.03 * slow))
    return pd.DataFrame({"flow": flow, "precip": rain, "temp": temp.to_numpy()}, times).round(3)


@pytest.fixture(scope="session")
def basin():
    return make_basin


@pytest.fixture(scope="session")
def record():
    return make_basin()


@pytest.fixture(scope="session")
def morning(record):
    """The record up to a row, then some days of weather alone."""

    def cut(row=800, days=7):
        part = record.iloc[: row + 1 + days].copy()
        part.iloc[row + 1 :, 0] = np.nan
        return part

    return cut


@pytest.fixture(scope="session")
def shipped():
    return Forecaster.pretrained()


@pytest.fixture(scope="session")
def adapted(record):
    settings = {"data.inputs": ["precip", "temp"], "data.known_ahead": True, "horizon": 3, "training.epochs": 2}
    return Forecaster(None, settings).fit(record)
