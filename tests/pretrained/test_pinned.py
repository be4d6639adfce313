"""rivers-1 is released, so its forecasts must stay as they are. The files in `pinned/` are never written again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, example_record

PINNED = Path(__file__).parent / "pinned"
ASKED = {"quantiles": [0.05, 0.5, 0.95], "above": [60]}
COLUMNS = ["predicted", "q05", "q50", "q95", "p_above_60"]


def thaw(days_ahead):
    """The Fulda under snow, with a thaw in the days that follow its last flow."""
    record = example_record("fulda").loc[: pd.Timestamp("1985-01-21") + pd.Timedelta(days=days_ahead)].copy()
    record.loc["1985-01-22":, "flow"] = np.nan
    return record


def ensemble():
    ahead = thaw(7).tail(7)
    scenarios = [
        ahead.assign(precip=ahead["precip"] * wetter, temp=ahead["temp"] + warmer, member=name)
        for name, wetter, warmer in [("a", 1, 0), ("b", 0.3, -4), ("c", 2.5, 3)]
    ]
    return pd.concat([thaw(0), *scenarios])


def shipped():
    return Forecaster.pretrained(overrides={"pretrained": "rivers-1"})


def adapted():
    return Forecaster.load(PINNED / "adapted")


CASES = {
    "flow alone": lambda: shipped().predict(thaw(0)[["flow"]], **ASKED),
    "past weather": lambda: shipped().predict(thaw(0), **ASKED),
    "weather ahead": lambda: shipped().predict(thaw(7), **ASKED),
    "measured weather ahead": lambda: shipped().predict(thaw(7), weather_ahead="measured", **ASKED),
    "ensemble": lambda: shipped().predict(ensemble(), **ASKED),
    "adapted": lambda: adapted().predict(thaw(7), **ASKED),
    "adapted, ensemble": lambda: adapted().predict(ensemble(), **ASKED),
    "adapted, hindcast": lambda: adapted().hindcast(
        example_record("fulda"), start="1988-03-10", end="1988-03-15", **ASKED
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_forecasts_are_those_of_the_release(case):
    expected = pd.read_csv(PINNED / "forecasts.csv", index_col="case").loc[case]
    np.testing.assert_allclose(CASES[case]()[COLUMNS], expected[COLUMNS], rtol=5e-4, atol=2e-4)
