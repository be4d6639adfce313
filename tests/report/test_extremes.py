"""Scores of floods and droughts, against values worked out another way."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.metrics import confusion_matrix

from torchhydro.evaluation.extremes import Level, choose_levels, reliability, separate_peaks, verify_extremes
from torchhydro.evaluation.scores import CRPS_LEVELS, crps, flow_classes
from torchhydro.model.flood_levels import configured_levels


def test_crps_is_the_energy_form_and_near_the_exact_value_for_a_normal_forecast():
    random = np.random.default_rng(0)
    observed, members = random.normal(size=2000), random.lognormal(size=(2000, 7))
    spread = np.abs(members[:, :, None] - members[:, None]).mean(axis=(1, 2))
    np.testing.assert_allclose(crps(observed, members), np.abs(members - observed[:, None]).mean(1) - spread / 2)
    exact = observed * (2 * norm.cdf(observed) - 1) + 2 * norm.pdf(observed) - 1 / np.sqrt(np.pi)
    assert crps(observed, np.tile(norm.ppf(CRPS_LEVELS), (2000, 1))).mean() == pytest.approx(exact.mean(), rel=0.005)


def test_true_chances_lie_on_the_diagonal_and_timid_ones_above_it():
    random = np.random.default_rng(0)
    chances = random.random(20_000)
    came = random.random(20_000) < chances
    true, timid = (reliability(came, chances * factor)["reliability"] for factor in (1, 0.5))
    np.testing.assert_allclose(true["came"], true["chance"], atol=0.02)
    np.testing.assert_allclose(timid["came"], np.multiply(timid["chance"], 2), atol=0.02)
    assert reliability(came, chances)["brier_skill"] == pytest.approx(1 / 3, abs=0.02)
    assert reliability(came & False, chances)["brier_skill"] is None


def test_levels_are_the_users_or_the_records_and_a_dry_river_is_in_drought():
    record = pd.Series([*range(1, 201), np.nan])
    assert [level.value for level in choose_levels(record)] == [190, 198, 20]
    assert choose_levels(record, [150, 90])[:-1] == [Level(90, "flood"), Level(150, "flood")]
    assert choose_levels(record * (record > 100))[-1].reached(np.array([0, 1])).tolist() == [True, False]
    assert configured_levels({3439000: 900, "b": [1, 2]}, ["03439000", "b", "c"]) == {
        "03439000": [900],
        "b": [1, 2],
        "c": [],
    }


def test_low_flow_is_the_lowest_tenth_however_skewed_the_river():
    flow = np.random.default_rng(0).lognormal(sigma=2, size=1000)
    assert set(flow[flow_classes(flow, None) == "low"]) == set(np.sort(flow)[:100])


def test_a_flood_has_one_peak():
    values = np.ones(80)
    values[0:2] = [50, 20]  # the period starts in a recession
    values[10:15] = [20, 40, 30, 35, 10]  # a shoulder
    values[20:23] = [30, 28, 30]  # equal tops
    values[30:33] = [25, 5, 20]  # two floods
    values[40:45] = [9, np.nan, np.nan, 12, 3]
    values[-3:] = [10, 60, 55]  # it ends in one
    assert separate_peaks(values)[0].tolist() == [11, 20, 30, 32, 43, 78]
    assert not len(separate_peaks(np.zeros(9))[0])


@pytest.mark.parametrize("step", ["D", "15min", "MS"])
def test_a_forecast_that_follows_the_river_at_half_its_height_is_a_lead_late(step):
    flow = pd.Series(2.0, pd.date_range("2000", periods=90, freq=step))
    flow.iloc[[20, 21, 60, 61]] = [40, 10, 100, 30]
    leads = [pd.DataFrame({"lead": lead, "observed": flow, "predicted": flow.shift(lead) / 2}) for lead in (1, 3)]
    rows = pd.concat(leads).dropna().drop(flow.index[[22, 40, 41]]).rename_axis("time").reset_index()
    first, second = verify_extremes(rows, [])["peaks"]
    assert (first["time"], first["observed"]) == (flow.index[60].isoformat(), 100)
    assert first["by_lead"] == {str(lead): {"predicted": 1, "peak": 50, "steps_late": lead} for lead in (1, 3)}
    assert second["by_lead"]["3"]["steps_late"] == 3, "a step that was not scored still takes time"


def test_a_backtest_is_verified_from_its_forecasts_alone(results, page):
    rows = pd.read_csv(results("backtest") / "predictions.csv")
    level = np.quantile(rows["observed"], 0.95, method="inverted_cdf")
    (_, false_alarms), (misses, hits) = confusion_matrix(rows["observed"] > level, rows["predicted"] > level)
    assert f"(Q5) {hits} {misses} {false_alarms} " in page(results("backtest")).text
