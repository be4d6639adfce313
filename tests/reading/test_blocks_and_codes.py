"""Blocks of different stations or quantities, impossible values, and changes of unit."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.config.schema import DataConfig
from torchhydro.data.loading import load_rivers
from torchhydro.reading import read_record, read_rivers
from torchhydro.reading.stations.jumps import unit_change_notes
from torchhydro.report.text.inspection import describe_source as inspect


def block(first, value, pattern="%Y-%m-%d,{}"):
    return "".join(pd.date_range(first, periods=30).strftime(pattern.format(value) + "\n"))


def contents(path):
    rivers = read_rivers(path, ReadOptions())
    return {name: {c: set(own.frame[c].dropna()) for c in own.frame} for name, own in rivers.items()}


@pytest.mark.parametrize("second", ["2010-12-02", "2011-01-01"])
@pytest.mark.parametrize(
    ("top", "heading", "names"),
    [
        ("", "Station,{}\nDate,flow\n", ["Upper Bridge", "Lower Weir"]),
        ("", "Station,{}\nDate,flow\n", ["101", "102"]),
        ("", "\nRiver: Aare\nGauge no.: {}  Area: 12 km2\nDate,flow\n", ["2044", "2016"]),
        ("", "# Site: {}\n", ["A", "B"]),
        ("Export of two gauges\n", "{}\nDate,flow\n", ["Snow Creek", "Wind Creek"]),
        ("", "{}\nDaily means\n\nDate,flow\n", ["Weir 1", "Weir 2"]),
        ("", "{}\nTanggal,flow\n", ["Sungai atas", "Kali bawah"]),
        ("", "# {}\n", ["Upper", "Lower"]),
        ("", "# {}\n", ["gauge upper", "gauge lower"]),
        ("", "River Aare\n{}\nDate,flow\n", ["Bern", "Thun"]),
        ("", "#REXCHANGE{}|*|\n", ["101_Q", "102_Q"]),
        ("Date,flow\n", "{},\n", ["Upper", "Lower"]),
        ("Date,flow\n", "Station {}\n", ["1", "2"]),
    ],
)
def test_stacked_stations_are_given_apart(save, top, heading, names, second):
    text = top + heading.format(names[0]) + block("2010-12-02", 1.5) + heading.format(names[1]) + block(second, 2.5)
    assert contents(save(text)) == {names[0]: {"flow": {1.5}}, names[1]: {"flow": {2.5}}}
    assert set(read_record(save(text), station=names[1])["flow"]) == {2.5}


@pytest.mark.parametrize(
    ("heading", "pattern"),
    [("#ZRXPVERSION2300|*|\n#SANR{}|*|CNAME{}|*|RINVAL-777|*|\n#LAYOUT(timestamp,value)|*|\n", "%Y%m%d000000 {}"),
     ("Station: {}\nParameter: {}\nDate;Value\n", "%d.%m.%Y;{}"), ("Upper {} {}\nDate,Value\n", "%Y-%m-%d,{}")],
)  # fmt: skip
def test_blocks_of_stations_and_quantities(save, heading, pattern):
    kinds = [(station, what) for station in ("101", "102") for what in ("discharge", "stage")]
    text = "".join(heading.format(*kind) + block("2010-01-01", n + 0.5, pattern) for n, kind in enumerate(kinds))
    assert list(contents(save(text)).values()) == [{"discharge": {n + 0.5}, "stage": {n + 1.5}} for n in (0, 2)]


def test_blocks_with_their_own_column_names_are_one_river(save):
    text = "Abfluss\nDate,Q\n" + block("2010-12-02", 1.5) + "Airport rainfall\nDate,P\n" + block("2010-12-02", 2.5)
    assert contents(save(text)) == {"river": {"Q": {1.5}, "P": {2.5}}}


def test_a_first_block_without_a_heading(save):
    text = "Date,Q\n" + block("2010-12-02", 1.5) + "Station,B\nDate,Q\n" + block("2011-01-01", 2.5)
    assert contents(save(text)) == {"unnamed": {"Q": {1.5}}, "B": {"Q": {2.5}}}


def test_blocks_in_different_units_are_not_joined(save):
    text = "Unit: m3/s\nDate,Q\n" + block("2010-12-02", 1.5) + "Unit: l/s\nDate,Q\n" + block("2011-01-01", 1500)
    assert list(contents(save(text))["river"].values()) == [{1.5}, {1500}]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Station,101\nDate,Q\n", "Station,101\nDate,Q\n"),
        ("Station: Upper, 2010\nDate,Q\n", "Station: Upper, 2011\nDate,Q\n"),
        ("Station: Upper\nDate,Q\n", "Station: Upper (continued)\nDate,Q\n"),
        ("Mill Brook, page 1\nDate,Q\n", "Mill Brook, page 2\nDate,Q\n"),
        ("Mill Brook\nDecember 2010\nDate,Q\n", "Total,45\nJanuary 2011\nDate,Q\n"),
        ("Approved data\nDate,Q\n", "Provisional data\nDate,Q\n"),
        ("Mill Brook\nDate,Q\n", "Date,Q\n"),
        ("Mill Brook\nDate,Q\n", "Logger replaced\n"),
        ("# Station: Upper\nDate,Q\n", "# station moved downstream\n"),
        ("# Mill Brook\n", "# Logger replaced\n"),
    ],
)
def test_pages_of_one_station_stay_one_series(read, first, second):
    frame = read(first + block("2010-12-02", 1.5) + second + block("2011-01-01", 2.5))
    assert frame.squeeze().tolist() == [1.5] * 30 + [2.5] * 30


DAYS = pd.date_range("2010-01-01", periods=1500, name="date")
STEPS = np.arange(len(DAYS))
FLOW = np.exp(2 + np.sin(STEPS / 58) + np.convolve(np.random.default_rng(0).normal(0, 0.3, 1504), np.ones(5), "valid"))
FLOW = FLOW.round(2)
RAIN = np.where(STEPS % 3, 0, FLOW)
TIDE = (60 * np.sin(STEPS / 2) + 10).round()


@pytest.mark.parametrize(
    ("name", "values", "codes"),
    [("flow", FLOW, [-100]), ("Q", FLOW, [-1, -2]), ("discharge", FLOW * 900, [-5]), ("Thames", FLOW, [-100]),
     ("rain", RAIN, [-0.1]), ("precip", RAIN, [-1, 8888]), ("flow", RAIN, [-1]), ("flow", FLOW, [8888]),
     ("flow", TIDE, [-1000]), ("stage", FLOW / 50 - 0.2, [-100]), ("temp", TIDE / 5, [-200])],
)  # fmt: skip
def test_a_repeated_impossible_value_is_missing(name, values, codes):
    planted = values.copy()
    for n, code in enumerate(codes):
        planted[[40 + 9 * n, 41 + 9 * n, 700 + 9 * n]] = code
    frame = read_record(pd.DataFrame({name: planted}, DAYS))
    np.testing.assert_array_equal(frame[name], np.where(planted == values, values, np.nan))
    assert f"'{codes[0]}' x 3" in frame.attrs["notes"][-1]


@pytest.mark.parametrize(
    ("name", "values"),
    [("flow", TIDE), ("flow", TIDE.clip(-30)), ("flow", (100 * np.sin(STEPS * np.pi / 6)).round(1)),
     ("flow", (TIDE / 25).round()), ("flow", np.where(STEPS % 50, RAIN / 900, -0.01).round(2)),
     ("stage", np.where(STEPS % 50, FLOW / 10, -0.5)), ("level", -FLOW.round()), ("temp", (FLOW - 2).round()),
     ("value", (10 * np.sin(STEPS / 30) + 9).round()), ("flow", np.where(STEPS % 50, 0, 900.0)),
     ("flow", (FLOW * 50).clip(max=600))],
)  # fmt: skip
def test_tides_frosts_and_low_stages_stay(name, values):
    np.testing.assert_array_equal(read_record(pd.DataFrame({name: values}, DAYS))[name], values)


@pytest.mark.parametrize("factor", [1000, 35.31, 1 / 35.31, 0.001])
@pytest.mark.parametrize("row", [700, 1450])
def test_a_change_of_unit_is_noted(factor, row):
    [note] = unit_change_notes(pd.Series(FLOW * np.where(row <= STEPS, factor, 1), DAYS, name="flow"))
    assert f"on {DAYS[row]:%Y-%m-%d}" in note
    assert ("higher" if factor > 1 else "lower") in note


@pytest.mark.parametrize(
    "factors",
    [np.where(STEPS < 1440, 1, 1 + 300 * 0.85 ** (STEPS - 1440.0)), np.where(STEPS % 365 < 200, 1, 40),
     np.where(STEPS < 700, 1, 4), np.geomspace(1, 1000, len(DAYS))],
    ids=["flood", "monsoon", "dam", "trend"],
)  # fmt: skip
def test_floods_and_seasons_are_no_change_of_unit(factors):
    assert unit_change_notes(pd.Series(FLOW * factors, DAYS, name="flow")) == []


def test_inspect_and_train_say_so(caplog):
    record = pd.DataFrame({"flow": FLOW * np.where(STEPS < 700, 1, 1000)}, DAYS)
    assert "If its unit changes" in inspect(record, ReadOptions(), None)
    assert load_rivers(DataConfig(), record).frames["river"]["flow"].tolist() == record["flow"].tolist()
    assert "If its unit changes" in caplog.text
