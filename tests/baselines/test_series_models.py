import json

import numpy as np
import pandas as pd
import pytest
from safetensors.torch import load, save
from scipy.signal import lfilter
from statsmodels.datasets import nile
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

from torchhydro.baselines.arima import ARIMA
from torchhydro.baselines.ets import ETS, FORMS
from torchhydro.baselines.naive import Climatology, Persistence
from torchhydro.errors import TorchHydroError
from torchhydro.heads.base import Seasons

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:torchhydro")

MODELS = {
    "persistence": lambda: Persistence(1, 3),
    "climatology": lambda: Climatology(1, 3),
    "arima": lambda: ARIMA(1, 3, max_order=1),
    "sarima": lambda: ARIMA(1, 3, seasonal=True, max_order=0),
    "ets": lambda: ETS(1, 3, trend="Ad"),
}
every_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


def seasons(values, period=4, first=0):
    return Seasons(period, (first + np.arange(len(values) + 3)) % period)


def fitted(head, values, period=4):
    head.fit(values, seasons(values, period))
    return head


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def quarterly(size=120, gaps=False):
    values = (30 + lfilter([1], [1, -0.9], noise(size))) * np.resize([0.6, 1.5, 1.1, 0.8], size) + noise(size, 1)
    if gaps:
        values[[0, 1, 30, 31, 90, *range(50, 65)]] = np.nan
    return values


@every_model
def test_a_forecast_is_bit_for_bit_independent_of_later_values(build):
    values = quarterly(gaps=True)
    head = fitted(build(), values[:80])
    whole = head.roll(values, seasons(values))
    assert whole.shape == (120, 3)
    assert np.isfinite(whole).all()
    for cut in (1, 3, 31, 60, 66, 91, 119):
        rewritten = np.append(values[:cut], -1e3 * values[cut:])
        assert np.array_equal(head.roll(rewritten, seasons(values))[:cut], whole[:cut])
        assert np.array_equal(head.roll(values[:cut], seasons(values[:cut])), whole[:cut])


@every_model
def test_a_saved_model_forecasts_the_same_and_keeps_its_seasons_from_a_later_start(build):
    values = quarterly(gaps=True)
    head, copy = fitted(build(), values[:80]), build()
    copy.load_state_dict(load(save(head.state_dict())))
    whole = head.roll(values, seasons(values))
    assert np.array_equal(copy.roll(values, seasons(values)), whole)
    assert json.dumps(copy.describe()) == json.dumps(head.describe())
    later = copy.roll(values[71:], seasons(values[71:], first=71))
    np.testing.assert_allclose(later[-10:], whole[-10:], rtol=0.1)


@every_model
@pytest.mark.parametrize("values", [np.zeros(30), np.full(30, 0.1), np.array([np.nan, 7.0]), np.full(3, -2.0)])
def test_a_constant_is_forecast_as_itself(build, values):
    np.testing.assert_allclose(fitted(build(), values).roll(values, seasons(values)), values[-1], atol=1e-6)


@every_model
def test_an_empty_series_is_refused(build):
    with pytest.raises(TorchHydroError, match="no value to learn from"):
        fitted(build(), np.full(9, np.nan))


def test_persistence_and_climatology_match_pandas():
    values = quarterly(gaps=True)
    series = pd.Series(values)
    carried = fitted(Persistence(1, 3), values).roll(values, seasons(values))
    np.testing.assert_array_equal(carried[2:, 2], series.ffill()[2:])
    normals = fitted(Climatology(1, 3), values).roll(values, seasons(values))
    np.testing.assert_allclose(normals[:-2, 1], series.groupby(series.index % 4).transform("mean")[2:])


def test_daily_climatology_is_smoothed_round_the_year_and_fills_unseen_days():
    values = np.append(31.0, np.zeros(364))
    values[100:200] = np.nan
    normals = fitted(Climatology(1, 3), values, 365).normals.numpy()
    np.testing.assert_allclose(normals, np.roll(np.arange(365) < 31, -15))


def test_ets_reaches_the_nile_optimum():
    flow = nile.load().data.volume.to_numpy()
    head = fitted(ETS(1, 3, error="A", trend="N"), flow, 1)
    forecasts = np.append(head.first_state[0] * head.scale, head.roll(flow, seasons(flow, 1))[:-1, 0])
    assert head.describe() == {"form": "A,N,N", "alpha": pytest.approx(0.2457, abs=1e-4)}
    assert np.sum((flow - forecasts) ** 2) == pytest.approx(2_038_674.4, abs=0.1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_ets_recursions_match_statsmodels(form):
    values = quarterly(40)
    head = fitted(ETS(1, 3, form.error, form.trend, form.season, criterion="likelihood"), values)
    assert head.describe()["form"] == str(form)
    # statsmodels divides by the new level in a multiplicative season's update, so there the two agree only at gamma 0.
    head.rates[:3] = head.rates.new_tensor([0.4, 0.05, 0.2 * (form.season == "A")])
    error, trend, season = ({"N": None, "A": "add", "M": "mul"}[part[0]] for part in str(form).split(","))
    peer = ETSModel(pd.Series(values / head.scale.item()), error, trend, "d" in form.trend, season, 4)
    names = ["smoothing_level", "smoothing_trend", "smoothing_seasonal", "damping_trend"]
    names += ["initial_level", "initial_trend", *(f"initial_seasonal.{i}" for i in (3, 2, 1, 0))]
    ours = dict(zip(names, head.rates.tolist() + head.first_state.tolist(), strict=False))
    result = peer.smooth([ours[name] for name in peer.param_names])
    forecasts = head.roll(values, seasons(values)) / head.scale.item()
    np.testing.assert_allclose(forecasts[:-1, 0], result.fittedvalues[1:], rtol=1e-8)
    np.testing.assert_allclose(forecasts[-1], result.forecast(3), rtol=1e-8)


def test_ets_selects_the_form_that_made_the_series():
    values = 1.03 ** np.arange(80) * np.resize([0.6, 1.5, 1.1, 0.8], 80) * (1 + 0.02 * noise(80))
    head = fitted(ETS(1, 3, criterion="likelihood"), values)
    assert head.describe()["form"] == "M,M,M"
    dry = np.append(values, [0, 0, -1, 0, 5] * 20)
    assert np.isfinite(head.roll(dry, seasons(dry))).all()
    assert "M" not in fitted(ETS(1, 3), values - 1).describe()["form"]
    assert "M" not in fitted(ETS(1, 3, additive_only=True), values).describe()["form"]
    assert fitted(ETS(1, 3), values, 25).describe()["form"].endswith("N")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("order", "yearly"),
    [((2, 0, 1), (0, 0, 0)), ((0, 2, 1), (0, 0, 0)), ((1, 0, 0), (1, 1, 1)), ((0, 1, 1), (0, 1, 1))],
)
def test_arima_matches_statsmodels_through_gaps(order, yearly):
    values = quarterly(gaps=True)[2:] if any(yearly) else 9 + lfilter([1, 0.5], [1, -1.2, 0.5], noise(118))
    values[[40, 41, 80]] = np.nan
    head = fitted(ARIMA(1, 3, order=order, seasonal_order=yearly), values)
    centre = head.centre.item()
    peer = SARIMAX(values - centre, order=order, seasonal_order=(*yearly, 4), concentrate_scale=True)
    ar, ma = -head.ar.numpy(), head.ma.numpy()
    ours = [*ar[1 : 1 + order[0]], *ma[1 : 1 + order[2]], *ar[4 : 4 + yearly[0]], *ma[4 : 4 + yearly[2]]]
    result, forecasts = peer.filter(ours), head.roll(values, seasons(values)) - centre
    np.testing.assert_allclose(forecasts[9:-1, 0], result.fittedvalues[10:], atol=1e-3)
    np.testing.assert_allclose(forecasts[-1], result.forecast(3), atol=1e-3)
    assert result.llf > peer.fit(disp=False).llf - 0.01


def test_arima_selects_the_orders_that_made_the_series():
    def chosen(values, period=1, **settings):
        return fitted(ARIMA(1, 3, max_order=2, **settings), values, period).describe()

    # AICc keeps a spare term now and then, so the true orders must win most of the time, not always.
    for order, ma, ar in (([2, 0, 0], [1], [1, -1.2, 0.5]), ([0, 1, 1], [1, 0.6], [1, -1])):
        found = [chosen(lfilter(ma, ar, noise(600, seed)))["order"] for seed in range(9)]
        assert found.count(order) >= 5
    assert chosen(quarterly(), 4, seasonal=True)["seasonal_order"][1] == 1
    assert "seasonal_order" not in chosen(quarterly(), 365, seasonal=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted(ETS(1, 3, error="M"), noise(30)), "positive series"),
        (lambda: fitted(ETS(1, 3, season="A"), noise(800), 365), "2 to 24 steps"),
        (lambda: fitted(ETS(1, 3, season="A"), noise(30)).roll(noise(30), seasons(noise(30), 12)), "training step"),
        (lambda: ETS(1, 3, trend="M", additive_only=True), "Leave out one"),
        (lambda: fitted(ARIMA(1, 3, seasonal_order=[0, 1, 1]), noise(800), 365), "2 to 24 steps"),
        (lambda: fitted(ARIMA(1, 3, order=[5, 1, 5]), noise(9)), "too few"),
        (lambda: ARIMA(1, 3, order=[1, 3, 1]), "at most 2 differences"),
        (lambda: ARIMA(1, 3, order=[1, 1]), "at least 3"),
    ],
)
def test_a_model_that_does_not_suit_the_series_is_refused(call, message):
    with pytest.raises(TorchHydroError, match=message):
        call()
