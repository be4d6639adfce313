"""The weather that `forecast` finds in a file: the right columns, in the right units, or a warning."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.data import DataConfig
from torchhydro.data.loading import load_rivers
from torchhydro.errors import TorchHydroError

close = np.testing.assert_allclose


@pytest.fixture(scope="module")
def truth(record):
    return record.iloc[:400].round(1)


def load(source, **keys):
    return load_rivers(DataConfig(**keys), source, find_weather=True, quiet=True)


def weather_in(rivers):
    return next(iter(rivers.frames.values())).to_numpy()[:, 1:]


# Each name is given a column that is made from the true rain `p` and temperature `t`.
FILES = {
    "Open-Meteo": lambda p, t: {
        "apparent_temperature_mean (°C)": t - 3,
        "temperature_2m_max (°C)": t + 4,
        "temperature_2m_min (°C)": t - 4,
        "rain_sum (mm)": p * (t > 8),
        "showers_sum (mm)": p / 3,
        "precipitation_sum (mm)": p,
        "precipitation_hours (h)": p // 2,
        "precipitation_probability_max (%)": p.clip(0, 1) * 90,
    },
    "Caravan": lambda p, t: {
        "dewpoint_temperature_2m_mean": t - 5,
        "skin_temperature_mean": t + 2,
        "temperature_2m_mean": t,
        "2m_dp_temp_mean": t - 5,
        "total_precipitation_max": p / 4,
        "total_precipitation_mean": p / 24,
        "total_precipitation_sum": p,
    },
    "POWER": lambda p, t: {"T2M": t, "T2MDEW": t - 5, "T2M_RANGE": t * 0 + 8, "TS": t + 1, "PRECTOTCORR": p},
    "Canada": lambda p, t: {"Mean Temp (°C)": t, "Total Rain (mm)": p * (t > 8), "Total Precip (mm)": p},
    "DWD": lambda p, t: {"RSK": p, "RSKF": p.clip(0, 1) * 6, "TXK": t + 4, "TNK": t - 4, "TGK": t - 6},
    "Visual Crossing": lambda p, t: {"temp": t, "feelslike": t - 2, "precipprob": p // 1, "precip": p},
    "ERA5": lambda p, t: {"t2m (K)": t + 273.15, "tp (m)": p / 1000, "convective_precipitation": p / 3},
    "water quality": lambda p, t: {"TP": 0.1 + p / 200, "P": 1000 + t, "Water temp": t / 2, "rain": p, "tair": t},
    "airport": lambda p, t: {"WetBulbTemperature": t - 2, "DryBulbTemperature": t, "DailyPrecipitation": p},
    "units in names": lambda p, t: {"precip_in": p / 25.4, "temp_f": 1.8 * t + 32},
    "tenths in names": lambda p, t: {"RR (0.1 mm)": 10 * p, "TG (1/10 °C)": 10 * t},
    "a sparse mean": lambda p, t: {"prcp": p, "TAVG": t.where(t > 20), "TMAX": t + 4, "TMIN": t - 4},
    "a season's total": lambda p, t: {"Precipitation Accumulation (mm)": p.groupby(p.index.year).cumsum(), "temp": t},
}


@pytest.mark.parametrize("provider", FILES)
def test_the_rain_and_the_air_are_found_among_their_lookalikes(truth, provider):
    rivers = load(truth[["flow"]].assign(**FILES[provider](truth["precip"], truth["temp"])))
    close(weather_in(rivers)[1:], truth.to_numpy()[1:, 1:], atol=1e-9)
    assert not rivers.warnings


UNITS = {
    "inches": lambda p, t: ((p / 25.4).round(3), 1.8 * t + 32),
    "tenths": lambda p, t: ((10 * p).round(), (10 * t).round()),
    "metres": lambda p, t: (p / 1000, t + 273.15),
    "kg/m2/s": lambda p, t: (p / 86400, t + 273.15),
}


@pytest.mark.parametrize("days", [100, 280, 400])
@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_that_is_warned_of_is_converted(truth, unit, days):
    part = truth.iloc[:days]
    (rain, lowest), (_, highest) = (UNITS[unit](part["precip"], part["temp"] + change) for change in (-4, 4))
    rivers = load(part[["flow"]].assign(prcp=rain, tmin=lowest, tmax=highest))
    close(weather_in(rivers), part.to_numpy()[:, 1:], atol=0.02)
    assert sorted(fault.column for fault in rivers.warnings) == ["prcp", "tmax", "tmin"]
    assert unit in rivers.warnings[-1].message


def test_tropical_tenths_are_not_kelvin(truth):
    warm = (26 + truth["temp"] / 10).round(1)
    rivers = load(truth[["flow", "precip"]].assign(TMIN=(10 * warm - 40).round(), TMAX=(10 * warm + 40).round()))
    close(weather_in(rivers)[:, 1], warm)


def test_whole_millimetres_and_degrees_are_left_alone(truth):
    rivers = load(truth.round())
    close(weather_in(rivers), truth.round().to_numpy()[:, 1:])
    assert not rivers.warnings


def test_hourly_inches_are_converted_too(truth):
    hourly = truth.iloc[:120].resample("h").ffill().iloc[:-1]
    rivers = load(hourly.assign(precip=hourly["precip"] / 24 / 25.4, temp=1.8 * hourly["temp"] + 32), resample="daily")
    close(weather_in(rivers), truth.to_numpy()[:119, 1:], atol=1e-9)


def test_a_forecast_under_other_names_carries_the_weather_on(truth):
    ahead = truth.iloc[-10:]
    forecast = pd.DataFrame({"precipitation_sum (in)": ahead["precip"] / 25.4, "tmin": ahead["temp"] - 4})
    forecast["tmax"] = ahead["temp"] + 4
    forecast.iloc[:3] += 1  # where the two overlap, the record is right
    for keys in ({}, {"rain": "precip"}):
        close(weather_in(load([truth.iloc[:-7], forecast], **keys)), truth.to_numpy()[:, 1:])


def test_two_rain_gauges_are_asked_about(truth):
    with pytest.raises(TorchHydroError, match="Several columns could be the rain"):
        load(truth.assign(rain=truth["precip"].shift(1)))


def test_a_column_left_out_that_behaves_like_rain_is_warned_of(truth):
    file = truth.rename(columns={"precip": "Mill Hill"}).assign(upstream=truth["flow"] / 2)
    [warning] = load(file, target="flow").warnings
    assert 'data.rain="Mill Hill"' in warning.message
    assert not load(file, target="flow", rain="Mill Hill").warnings
    assert not load(file, target="flow", inputs=[]).warnings


@pytest.mark.parametrize("name", ["runoff_sum", "ro"])
def test_a_weather_models_runoff_is_not_taken_for_another_gauge(truth, name):
    weather = truth[["precip", "temp"]].assign(**{name: truth["flow"] / 9000})
    with pytest.raises(TorchHydroError, match=r"data\.target=Mill"):
        load([truth["flow"].rename("Mill"), weather])


def test_rain_that_cannot_be_read_is_warned_of(truth):
    [warning] = load(truth.assign(precip=truth["precip"].astype(str) + " mm")).warnings
    assert "'precip' is named like rain, but was left out" in warning.message


def test_rain_is_not_forecast_as_flow_but_a_river_called_rainy_is(shipped, truth):
    with pytest.raises(TorchHydroError, match="'precip' is rain"):
        shipped.outlook(truth[["precip"]])
    [warning] = load(truth["precip"].rename("Mill Hill")).warnings
    assert "behaves like rain" in warning.message
    assert load(truth["flow"].rename("Rainy River")).variables["Rainy River"].quantity == "flow"


def test_values_ahead_of_a_past_only_input_are_noted_and_are_no_fault(shipped, morning):
    outlook = shipped.outlook(morning(), known_ahead=False)
    assert not outlook.warnings
    assert "Later values of 'precip' were not used" in " ".join(outlook.notes)
    assert not shipped.outlook(morning(), inputs=[]).warnings
