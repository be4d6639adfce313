import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.stattools import acf, adfuller, pacf

from torchhydro.data.resampling import resample
from torchhydro.data.selection import adf, choose_components, choose_cross_lags, choose_lags, levels_for
from torchhydro.errors import TorchHydroError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def with_gaps(values):
    return np.where(np.random.default_rng(9).random(len(values)) < 0.03, np.nan, values)


@pytest.mark.parametrize(("method", "peer"), [("acf", acf), ("pacf", pacf)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_lags_end_where_the_band_of_statsmodels_first_holds_zero(method, peer, seed):
    values = lfilter([1], [1, -0.4, -0.15, -0.2], noise(4000, seed))
    band = peer(values, nlags=40, alpha=0.05)[1][1:]
    assert choose_lags(values, method, 40) == np.argmax((band[:, 0] < 0) & (band[:, 1] > 0))


def test_lags_survive_gaps_and_respect_the_limit():
    values = with_gaps(lfilter([1], [1, -0.4, -0.15, -0.2], noise(4000)))
    assert choose_lags(values, "pacf", 30) == 3
    assert choose_lags(values, "acf", 4) == 4


def test_mutual_information_has_its_first_minimum_at_a_quarter_period():
    wave = np.sin(2 * np.pi * np.arange(8000) / 24) + 0.4 * noise(8000)
    assert choose_lags(with_gaps(wave), "mi", 30) == 6


@pytest.mark.parametrize("values", [noise(500, 3), np.ones(50), np.full(9, np.nan), np.ones(1), np.empty(0)])
def test_a_series_without_memory_gets_one_lag(values):
    assert {choose_lags(values, method, 20) for method in ("acf", "pacf", "mi")} == {1}
    assert {choose_cross_lags(values, noise(len(values), 5), method, 20) for method in ("ccf", "mi")} == {1}


@pytest.mark.parametrize("method", ["ccf", "mi"])
def test_cross_lags_cover_the_travel_time(method):
    rain = np.maximum(noise(5000) - 0.5, 0)
    flow = lfilter([0, 0, 0, 0, 1, 0.5], [1], rain) + 0.1 * noise(5000, 1)
    assert choose_cross_lags(with_gaps(flow), rain, method, 20) == 5


def test_a_slow_driver_does_not_get_every_lag():
    upstream = lfilter([1], [1, -0.97], noise(5000))
    assert choose_cross_lags(np.roll(upstream, 2) + 0.3 * noise(5000, 1), upstream, "ccf", 30) == 2


@pytest.mark.parametrize("correlations", [[0.040, 0.156, 0.804, 0.525], [0.047, 0.233, 0.871, 0.305]])
def test_components_of_pandhiani_and_shabri_table_3(correlations):
    columns = noise((400, 25))
    columns = np.linalg.qr(columns - columns.mean(axis=0))[0]
    r = np.array(correlations)[:, None] * [1, -1, 1, -1, 1, 1]
    lagged = r * columns[:, :1, None] + np.sqrt(1 - r**2) * columns[:, 1:].reshape(400, 4, 6)
    assert choose_components(lagged, columns[:, 0], "correlation", 0.1) == [1, 2, 3]


def test_mutual_information_keeps_a_component_that_correlation_misses():
    lagged = noise((4000, 3, 1))
    target = with_gaps(lagged[:, 0, 0] ** 2 + lagged[:, 2, 0])
    assert choose_components(lagged, target, "mi", 0.2) == [0, 2]
    assert choose_components(lagged, target, "correlation", 0.2) == [2]
    assert choose_components(lagged, np.ones(4000), "mi", 0.2) == [0, 1, 2]


def test_levels_follow_the_papers():
    assert [levels_for(length) for length in (1, 36, 315, 552, 2000, 12_000)] == [1, 2, 3, 3, 3, 4]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "length"), [(0.6, 30), (0.6, 900), (1.0, 900)])
def test_adf_matches_statsmodels(memory, length):
    values = 100 + lfilter([1, 0.5], [1, -memory], noise(length))
    result = adf(values)
    assert (result.statistic, result.p_value) == pytest.approx(tuple(adfuller(values))[:2], rel=1e-6)
    result, lags = adf(values, trend=True), int((length - 1) ** (1 / 3))
    expected = tuple(adfuller(values, lags, regression="ct", autolag=None))[:2]
    assert (result.statistic, result.p_value) == pytest.approx(expected, rel=1e-6)


def test_adf_takes_gaps_and_is_none_when_undefined():
    assert adf(with_gaps(noise(2000))).stationary
    assert not adf(with_gaps(noise(2000).cumsum())).stationary
    for values in (np.ones(99), np.arange(99.0), noise(5), np.tile([1, np.nan, 2, np.nan], 30)):
        assert adf(values) is None


def record(start, end, freq="D", **options):
    return pd.DataFrame({"flow": 2.0}, pd.date_range(start, end, freq=freq, **options))


def test_incomplete_months_are_missing_scaled_up_or_dropped():
    frame = record("2000-01-20", "2000-05-30")
    frame.loc["2000-02-03":"2000-02-05"] = np.nan
    frame.loc["2000-03-01":"2000-03-10"] = np.nan
    monthly = resample(frame, "monthly", "sum", 0.8)
    pd.testing.assert_index_equal(monthly.index, pd.date_range("2000-01-01", periods=4, freq="MS"))
    assert monthly.index.freqstr == "MS"
    np.testing.assert_allclose(monthly.flow, [np.nan, 58, np.nan, 60])


@pytest.mark.parametrize("how", ["mean", "sum", "max", "min"])
def test_water_years_run_from_october(how):
    frame = record("1999-10-01", "2002-09-30").assign(flow=lambda frame: noise(len(frame)))
    annual = resample(frame, "water_year", how, 1)
    assert len(annual) == 3
    assert annual.flow["2000-10-01"] == pytest.approx(frame.flow["2000-10-01":"2001-09-30"].agg(how))


@pytest.mark.parametrize(
    ("frame", "to", "sums"),
    [
        (record("2000-01-01 00:07", "2000-01-02 23:59", "15min"), "daily", [192, 192]),
        (record("2021-03-13", "2021-03-15", "h", tz="America/New_York"), "daily", [48, 46]),
        (record("2000-01-31", "2001-12-31", "ME"), "annual", [24, 24]),
        (record("2000-01-01", "2001-11-01", "MS"), "annual", [24]),
        (record("2000-01-01", "2000-02-29", "W"), "monthly", [10, 8]),
        (record("2000-01-01", "2000-01-02"), "daily", [2, 2]),
    ],
)
def test_any_finer_step_is_resampled(frame, to, sums):
    assert resample(frame, to, "sum", 1).flow.tolist() == sums


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: resample(record("2000", "2003", "MS"), "daily", "mean", 1), "longer than the daily"),
        (lambda: resample(record("2000-01", "2000-06"), "annual", "mean", 0), "does not finish"),
        (lambda: resample(record("2000", "2001"), "montly", "mean", 1), "Did you mean 'monthly'"),
        (lambda: resample(record("2000", "2001"), "monthly", "mean", 80), "from 0 to 1"),
        (lambda: resample(record("2000", "2001").iloc[[0, 1, 5]], "monthly", "mean", 1), "regular step"),
        (lambda: choose_lags(noise(9), "pcaf", 3), "Did you mean"),
        (lambda: choose_cross_lags(noise(9), noise(8), "ccf", 3), "same rows"),
        (lambda: choose_components(noise((9, 2)), noise(9), "mi", 0.1), "component, lag"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(TorchHydroError, match=message):
        call()
