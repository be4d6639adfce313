import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster

HORIZON = 4


def make_basin(days=2200, seed=0):
    """Quick and slow flow from rain, with a year of temperature and a stage."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2000-01-01", periods=days, name="date")
    rain = random.exponential(9, days) * (random.random(days) < 0.35)
    lags = np.arange(200)
    response = 3 * 0.5**lags + 0.5 * 0.96**lags
    flow = 20 + np.convolve(np.append(0, rain * random.uniform(0.7, 1.3, days)), response)[:days]
    temp = 11 - 10 * np.cos(2 * np.pi * times.day_of_year.to_numpy() / 365) + random.normal(0, 3, days)
    return pd.DataFrame({"flow": flow, "precip": rain, "temp": temp, "stage": 100 + 0.2 * flow**0.5}, times).round(3)


@pytest.fixture(scope="session")
def basin():
    return make_basin


@pytest.fixture(scope="session")
def weather_model():
    settings = {"data.target": "flow", "data.inputs": ["precip", "temp"], "data.known_ahead": True}
    return Forecaster(None, settings | {"model.head": "linear", "horizon": HORIZON}).fit(make_basin())


@pytest.fixture
def morning():
    """Rows that the model has not learnt from, which end in a weather forecast."""
    record = make_basin().iloc[-500:, :3].copy()
    record.iloc[-HORIZON:, 0] = np.nan
    return record
