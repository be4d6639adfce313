import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from torchhydro import TorchHydroError, read_record
from torchhydro.evaluation.intervals import LEVELS
from torchhydro.model.prediction import Prediction

RAINS = (0.0, 5.0, 40.0)


def wet(morning, rain):
    return morning.assign(precip=morning["precip"].where(morning["flow"].notna(), rain))


def members(morning, rows):
    return pd.concat(wet(morning, rain).iloc[rows].assign(member=at) for at, rain in enumerate(RAINS))


def test_the_mixture_of_normal_members_is_scipys():
    parts = [stats.norm(10, 1), stats.norm(14, 2), stats.norm(30, 3)]
    whole = np.array([part.ppf(LEVELS) for part in parts])[:, None]
    scenarios = Prediction(np.array([[part.mean()] for part in parts]), lambda probabilities, rows: whole)
    mixed = pd.Series(Prediction.mixture([scenarios], 1).columns([0.05, 0.5, 0.95], [15])).map(np.ndarray.item)

    def below(value, less=0.0):
        return np.mean([part.cdf(value) for part in parts]) - less

    expected = [optimize.brentq(below, 0, 50, args=(level,)) for level in (0.05, 0.5, 0.95)]
    assert list(mixed[["q05", "q50", "q95"]]) == pytest.approx(expected, rel=0.003)
    assert (mixed["predicted"], mixed["p_above_15"]) == pytest.approx((18, 1 - below(15)), abs=0.002)


@pytest.mark.parametrize("layout", ["past without member", "past in each", "past in the first", "two files"])
def test_an_ensemble_is_one_distribution(weather_model, morning, tmp_path, layout):
    past, future = morning.iloc[:-4], members(morning, slice(-4, None))
    tables = {
        "past without member": [pd.concat([past, future])],
        "past in each": [members(morning, slice(None))],
        "past in the first": [pd.concat([past.assign(member=0), future])],
        "two files": [past, future.drop(columns="flow")],
    }[layout]
    files = [tmp_path / f"{at}.csv" for at in range(len(tables))]
    for table, file in zip(tables, files, strict=True):
        table.to_csv(file)
    mixed = weather_model.predict(files, above=100, strict=True)
    alone = [weather_model.predict(wet(morning, rain), above=100, weather_ahead="measured") for rain in RAINS]
    assert list(mixed) == list(alone[0])
    for name in ("predicted", "p_above_100"):
        np.testing.assert_allclose(mixed[name], np.mean([table[name] for table in alone], axis=0), rtol=1e-5)
    assert mixed["q05"].iloc[-1] < alone[0]["q95"].iloc[-1] < alone[2]["q05"].iloc[-1] < mixed["q95"].iloc[-1]


def test_like_members_change_nothing(weather_model, morning):
    like = pd.concat(morning.assign(member=name) for name in ("control", "p1"))
    pd.testing.assert_frame_equal(
        weather_model.predict(like), weather_model.predict(morning, weather_ahead="measured"), rtol=1e-6
    )


def test_a_fault_in_one_member_is_found(weather_model, morning):
    table = members(morning, slice(None))
    table.iloc[-1, table.columns.get_loc("temp")] = 290.0
    assert [warning.column for warning in weather_model.outlook(table).warnings] == ["temp"]


def test_elsewhere_a_member_is_chosen(morning):
    table = members(morning, slice(None))
    with pytest.raises(TorchHydroError, match=r"data\.member=0"):
        read_record(table)
    assert read_record(table, member="2")["precip"].iloc[-1] == 40
