import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, Ridge

from torchhydro import Forecaster
from torchhydro.data.snow import snowpack
from torchhydro.model.earlier_years import EarlierYears


@pytest.fixture(scope="module")
def snowy():
    """Twenty years of a river that is fed by each winter's snow. The last winter has twice the usual."""
    random = np.random.default_rng(0)
    times = pd.date_range("1990-10-01", "2010-09-30", name="date")
    wetness = np.append(random.uniform(0.5, 1.5, 19), 2.0)[times.year - 1991 + (times.month > 9)]
    rain = random.exponential(6, len(times)) * (random.random(len(times)) < 0.4) * wetness
    temp = -2 - 12 * np.cos(2 * np.pi * (times.day_of_year.to_numpy() - 15) / 365) + random.normal(0, 1, len(times))
    released = rain - np.diff(snowpack(rain, temp, 1), prepend=0)
    flow = 0.1 + np.convolve(released, 0.1 * 0.9 ** np.arange(100))[: len(times)]
    return pd.DataFrame({"flow": flow, "precip": rain, "temp": temp}, times)


def test_snow_builds_and_melts_until_it_is_gone():
    pack = snowpack(np.array([10, 10, 5, np.nan, 0, 4.0]), np.array([-5, -1, 2.5, -3, 20, -1.0]), 1)
    assert pack.tolist() == [10, 20, 14, 14, 0, 4]


def test_the_regressions_are_scikit_learns_and_read_nothing_later(snowy):
    months = snowy.resample("MS").mean()
    years = EarlierYears.of(*months.to_numpy().T, 365.25 / 12, 4)
    origin = months.index.get_loc("2005-05-01")
    rows = np.arange(7, origin + 1, 12)
    held = np.column_stack([months["precip"].rolling(6).mean(), months["flow"]])[rows]
    held = ((held - held[:-1].mean(0)) / held[:-1].std(0)).clip(-4, 4)
    came = months["flow"].to_numpy()[rows[:-1, None] + [1, 2, 3, 4]]
    fits = []
    for kinds, ridge in ((1, 0.5), (2, 3)):
        past, totals = held[:-1, :kinds], came.sum(1)
        unexplained = (1 - LinearRegression().fit(past, totals).score(past, totals)) * 13 / (13 - kinds)
        fits.append(Ridge(ridge * unexplained / (1 - unexplained)).fit(past, came).predict(held[-1:, :kinds]))
    np.testing.assert_allclose(years.means(np.array([origin])), np.mean(fits, axis=0))
    assert years.years(np.array([40, origin])).tolist() == [3, 14]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"data.resample": "monthly"}], ids=["daily", "monthly"])
def test_a_deep_snowpack_is_forecast_as_a_wet_season(snowy, settings, tmp_path):
    outlook = Forecaster.pretrained(overrides=settings).outlook(snowy[:"2010-03-31"], total="Apr-Jul")
    total, came = outlook.totals.iloc[0], snowy.loc["2010-04":"2010-07", "flow"].sum()
    assert abs(total["mean"] - came) < 0.6 * abs(total["normal"] - came)
    assert total["p_wet"] > 0.7
    outlook.save_plot(tmp_path / "season.html")
    assert "usual range" in (tmp_path / "season.html").read_text(encoding="utf-8")


def test_the_first_week_is_the_same_whatever_the_horizon(snowy):
    week, month = (Forecaster.pretrained(overrides={"horizon": days}).predict(snowy) for days in (7, 30))
    pd.testing.assert_frame_equal(week, month.head(7), rtol=1e-5)
