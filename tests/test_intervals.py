import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from torchhydro import Forecaster
from torchhydro.evaluation.intervals import LEVELS as ALL_LEVELS
from torchhydro.evaluation.intervals import chance_above, quantile_name

LEVELS = [0.025, 0.05, 0.25, 0.5, 0.75, 0.95]


@pytest.fixture(scope="module")
def record():
    """Log flow is AR(1) with a step error of 0.2, so the true quantiles are known."""
    random, log_flow = np.random.default_rng(0), np.zeros(12_000)
    for day in range(1, len(log_flow)):
        log_flow[day] = 0.95 * log_flow[day - 1] + 0.2 * random.normal()
    return pd.DataFrame({"flow": np.exp(log_flow)}, pd.date_range("1980", periods=len(log_flow)))


@pytest.fixture(scope="module")
def forecaster(record):
    return Forecaster(None, {"model.head": "linear", "horizon": 3, "quantiles": LEVELS, "split.validation": 0.3}).fit(
        record
    )


def test_quantiles_hold_their_share_overall_and_in_floods(forecaster, record):
    table = forecaster.hindcast(record)
    for level in LEVELS:
        assert (table["observed"] <= table[quantile_name(level)]).mean() == pytest.approx(level, abs=0.03)
    floods = table.nlargest(len(table) // 10, "predicted")
    assert floods["observed"].between(floods["q05"], floods["q95"]).mean() > 0.82


def test_intervals_never_cross_and_widen_with_flow_and_lead(forecaster, record):
    table = forecaster.hindcast(record)
    assert (np.diff(table[[quantile_name(level) for level in LEVELS]], axis=1) >= 0).all()
    table["width"] = table["q95"] - table["q05"]
    assert (table.groupby("origin")["width"].diff().dropna() >= 0).all()
    assert table.nlargest(500, "predicted")["width"].mean() > 4 * table.nsmallest(500, "predicted")["width"].mean()


def test_the_chance_of_a_flood_is_near_the_true_one(forecaster, record):
    gaps = []
    for origin in record.index[-200::20]:
        median = record.loc[origin, "flow"] ** 0.95
        forecast = forecaster.predict(record, origin=origin, above=median * np.exp(0.2))
        gaps.append(forecast.iloc[0, -1] - norm.sf(1))
    assert np.abs(gaps).mean() < 0.04


def test_a_hindcast_gives_the_quantiles_and_chances_that_predict_gave(forecaster, record):
    asked, origin = {"quantiles": [0.1, 0.9], "above": [1.0, 2.5]}, record.index[-10]
    table = forecaster.hindcast(record, start=record.index[-30], **asked)
    columns = ["predicted", "q10", "q90", "p_above_1", "p_above_2.5"]
    expected = forecaster.predict(record, origin=origin, **asked)[columns]
    np.testing.assert_allclose(table.loc[table["origin"] == origin, columns], expected, rtol=1e-6)
    assert "q05" not in table


@pytest.mark.parametrize("threshold", [-9, 0, 0.3, 1, 9])
def test_a_chance_is_read_off_the_quantiles_ties_included(threshold):
    quantiles = (norm.ppf(ALL_LEVELS) + np.linspace(-4, 4, 17)[:, None]).clip(0, 1)
    expected = [1 - np.interp(threshold, row, ALL_LEVELS) for row in quantiles]
    np.testing.assert_allclose(chance_above(threshold, quantiles), expected)


def test_quantile_names():
    assert [quantile_name(level) for level in (0.05, 0.5, 0.025, 0.999)] == ["q05", "q50", "q02.5", "q99.9"]
