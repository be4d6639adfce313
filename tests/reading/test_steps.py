"""Ten-day and half-month periods."""

import pickle

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.data.calendar import season_positions, step_days, time_grid
from torchhydro.data.resampling import resample
from torchhydro.errors import TorchHydroError
from torchhydro.reading import read_record, read_rivers
from torchhydro.reading.times.steps import Dekad

DAYS = pd.date_range("2003-01-01", "2004-12-31")


def on_days(*days):
    """31 stands for a month's last day."""
    return DAYS[DAYS.day.isin([day for day in days if day < 31]) | (DAYS.is_month_end & (31 in days))]


def record(times):
    return pd.DataFrame({"flow": np.arange(1.0, len(times) + 1)}, pd.DatetimeIndex(list(times)))


@pytest.mark.parametrize(
    ("given", "starts"),
    [((1, 11, 21), (1, 11, 21)), ((10, 20, 31), (1, 11, 21)), ((5, 15, 25), (1, 11, 21)), ((1, 16), (1, 16)),
     ((15, 31), (1, 16)), ((8, 23), (1, 16)), ((1, 15), (1, 15))],
)  # fmt: skip
def test_periods_are_dated_by_their_first_day(read, given, starts):
    whole = record(on_days(*given))
    frame = read(whole.drop(whole.index[[4, 9, 10]]).to_csv())
    assert list(frame.index) == list(on_days(*starts))
    assert frame["flow"].dropna().to_dict() == record(on_days(*starts))["flow"].drop(frame.index[[4, 9, 10]]).to_dict()


@pytest.mark.parametrize("step", ["10D", "14D", "15D"])
@pytest.mark.parametrize("count", [5, 60])
def test_a_fixed_step_with_a_gap_stays_fixed(step, count):
    times = pd.date_range("2003-04-01", periods=count, freq=step).delete(2)
    assert read_record(record(times)).index.freqstr == step


def test_a_stray_row_among_dekads_is_named(read):
    text = record(on_days(10, 20, 31)).to_csv() + "2003-03-14,99\n"
    with pytest.raises(TorchHydroError, match="line 74: 2003-03-14 is off"):
        read(text)
    assert read(text, off_step="drop")["flow"].tolist() == list(range(1, 73))


def test_days_are_averaged_into_dekads():
    frame = read_record(record(DAYS), step="dekad", off_step="mean")
    assert frame["flow"].iloc[:4].tolist() == [5.5, 15.5, 26, 36.5]


def test_a_few_dekads_ten_days_apart_follow_the_model():
    [reading] = read_rivers(record(on_days(1, 11, 21)[9:14]), ReadOptions(), "dekad").values()
    assert reading.frame.index.freqstr == "dekad"


def test_dekads_count_as_a_list_of_them_does():
    starts = on_days(1, 11, 21)
    for day in DAYS[100:170]:
        assert day + Dekad(2) == starts[starts > day][1]
        assert day - Dekad() == starts[starts < day][-1]
    assert list(time_grid("2002-12-25", "2004-12-31", step="dekad")) == list(starts)


@pytest.mark.parametrize("days", [(1, 11, 21), (1, 16)])
def test_parts_of_months_are_joined_resampled_and_placed_in_the_year(days):
    given, parts = record(on_days(*days)), len(days)
    frame = pickle.loads(pickle.dumps(read_record([given[:20], given[20:]])))
    assert step_days(frame.index.freqstr) == pytest.approx(365.25 / 12 / parts)
    period, places = season_positions(frame.index, frame.index.freqstr)
    assert (period, places.tolist()) == (12 * parts, 2 * list(range(12 * parts)))
    assert resample(frame, "monthly", "max", 1)["flow"].tolist() == list(range(parts, len(given) + 1, parts))


def test_quarter_hours_are_resampled_to_hours():
    frame = read_record(record(pd.date_range("2020-01-01", periods=9, freq="15min")))
    assert resample(frame, "hourly", "mean", 1)["flow"].tolist() == [2.5, 6.5]
