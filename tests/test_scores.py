import json

import HydroErr
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.metrics import mean_pinball_loss

from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.bootstrap import difference_interval
from torchhydro.evaluation.scores import flow_classes, pinball, score

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PEERS = {
    "nse": "nse", "kge": "kge_2009", "rmse": "rmse", "mae": "mae", "mse": "mse", "bias": "me", "d": "d",
    "r": "pearson_r", "r2": "r_squared", "mape": "mape",
}  # fmt: skip


@pytest.mark.parametrize("seed", range(3))
def test_scores_match_hydroerr(seed):
    random = np.random.default_rng(seed)
    observed = random.lognormal(size=300)
    predicted = observed * random.lognormal(0.1, 0.4, 300)
    scores = score(observed, predicted)
    for name, peer in PEERS.items():
        assert scores[name] == pytest.approx(getattr(HydroErr, peer)(predicted, observed), rel=1e-10), name


def test_scores_that_hydroerr_lacks_match_a_worked_example():
    scores = score([10, 20, 40, np.nan, 5], [12, 20, 39, 3, np.nan], persistence=[14, 18, 40, 1, 1])
    assert scores["n"] == 3
    assert scores["skill"] == pytest.approx(1 - 5 / 20)
    assert scores["ms4e"] == pytest.approx(17 / 3)
    assert scores["msre"] == pytest.approx((0.2**2 + 0.025**2) / 3)
    assert [scores[key] for key in ("ts_0.01", "ts_5", "ts_25")] == pytest.approx([100 / 3, 200 / 3, 100])
    assert score([4.0], [5.0], thresholds=[25])["ts_25"] == 0


def test_peak_nse_is_nse_at_the_annual_maxima_in_any_row_order():
    random = np.random.default_rng(0)
    observed = pd.Series(random.lognormal(size=2000), pd.date_range("2000-03-01", periods=2000))
    observed = observed.sample(frac=1, random_state=0)
    predicted = observed + random.normal(size=2000)
    peaks = observed.groupby(observed.index.year).idxmax()
    expected = HydroErr.nse(predicted[peaks].to_numpy(), observed[peaks].to_numpy())
    assert score(observed, predicted, time=observed.index)["peak_nse"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("observed", "predicted", "undefined"),
    [
        ([], [], ["nse", "rmse", "ts_5", "skill"]),
        ([0.1] * 7, range(7), ["nse", "kge", "r", "peak_nse"]),
        (range(1, 8), [0.1] * 7, ["kge", "r", "r2"]),
        ([0, 1, 2], [1, 1, 3], ["mape", "msre", "ts_5", "skill"]),
        ([0.1, 0.2, -0.3], [1, 2, 4], ["kge"]),
        ([1, 2, 3], [1, np.inf, 1e200], ["nse", "rmse", "ms4e"]),
    ],
)
def test_undefined_scores_are_none(observed, predicted, undefined):
    scores = score(observed, predicted, observed, pd.date_range("2000", periods=len(observed), freq="YS"))
    assert [scores[name] for name in undefined] == [None] * len(undefined)
    assert json.loads(json.dumps(scores, allow_nan=False)).keys() == score([1, 2], [2, 1]).keys()


def test_flow_classes_are_cut_at_the_mean_and_one_deviation_above():
    values = [1, 1, 1, 5, 12, np.nan]  # mean 4, deviation 4.29
    assert flow_classes(values).tolist() == ["low", "low", "low", "medium", "high", ""]
    assert flow_classes(values, cuts=(-1, 0)).tolist() == ["medium"] * 3 + ["high", "high", ""]
    assert set(flow_classes([0.1] * 7)) == {"medium"}


def test_pinball_matches_scikit_learn():
    observed, forecast = np.random.default_rng(0).normal(size=(2, 50))
    assert pinball(observed, forecast, 0.9) == pytest.approx(mean_pinball_loss(observed, forecast, alpha=0.9))
    assert pinball([np.nan], [1], 0.5) is None


def test_the_interval_covers_the_true_difference_when_errors_linger():
    random = np.random.default_rng(0)
    covered = {None: 0, 1: 0}
    for _ in range(60):
        observed, good, poor = lfilter([0.6], [1, -0.8], random.normal(size=(3, 600)))
        for block in covered:
            low, high = difference_interval(
                observed, observed + 0.3 * good, observed + 0.5 * poor, block=block, draws=200
            )
            covered[block] += low < 0.5**2 - 0.3**2 < high
    assert covered[None] >= 52
    assert covered[1] <= 46


def test_the_interval_is_seeded_and_none_when_undefined():
    observed, first, second = np.random.default_rng(1).normal(size=(3, 100))
    first[5] = np.nan
    low, high = difference_interval(observed, first, second)
    assert difference_interval(observed, second, first) == pytest.approx((-high, -low))
    assert difference_interval(observed, first, first) == (0, 0)
    assert difference_interval(np.ones(100), first, second) is None
    assert difference_interval(observed[:5], first[:5], second[:5]) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: score([1, 2], [1]), "same rows"),
        (lambda: score([1, 2], [1, 2], time=["2000"]), "one date per row"),
        (lambda: flow_classes([1, 2], (1, 0)), "lower one first"),
        (lambda: pinball([1], [1], 95), "between 0 and 1"),
        (lambda: difference_interval([1], [1], [1], block=0), "at least 1"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(TorchHydroError, match=message):
        call()
