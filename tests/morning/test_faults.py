import numpy as np
import pandas as pd
import pytest

from torchhydro.data.column_stats import ColumnStats, expected_unit, wetness
from torchhydro.data.scaling import Scaler
from torchhydro.operations.checks.faults import find_faults

KINDS = {"flow": "flow", "precip": "rain", "temp": "temperature", "stage": "stage"}
SCALINGS = {"flow": "log", "precip": "sqrt", "temp": "standard", "stage": "standard"}
LEARNT = 1600


@pytest.fixture(scope="module")
def record(basin):
    return basin()


@pytest.fixture(scope="module")
def check(record):
    """Against a model's summary, against the scalers that format 1 has, or against the record's own past alone."""
    past = record.iloc[:LEARNT]
    usual = {name: ColumnStats.learn(past[name], kind, 1, wetness(past, KINDS, 1)) for name, kind in KINDS.items()}
    scalers = {name: Scaler.learn(kind, past[name].to_numpy()) for name, kind in SCALINGS.items()}
    known = {"summary": (usual, {}, {}), "scalers": ({}, {}, scalers), "past": ({}, {"precip": "mm", "temp": "C"}, {})}
    return lambda frame, against: find_faults(frame, KINDS, 1, 66, *known[against])


def spoilt(frame, column, rows, change):
    frame = frame.copy()
    frame.loc[frame.index[-rows:], column] = change(frame[column].to_numpy()[-rows:])
    return frame


EVERY = ["summary", "scalers", "past"]


@pytest.mark.parametrize("against", EVERY)
@pytest.mark.parametrize(
    ("column", "rows", "change", "kind", "words"),
    [
        ("temp", 0, lambda x: 1.8 * x + 32, "units", "Fahrenheit"),
        ("temp", 0, lambda x: x + 273.15, "units", "kelvin"),
        ("temp", 7, lambda x: 1.8 * x + 32, "units", "Fahrenheit"),
        ("precip", 0, lambda x: x / 25.4, "units", "inches"),
        ("flow", 30, lambda x: x / 35.315, "dropout", "m3/s for ft3/s"),
        ("flow", 30, lambda x: x * 35.315, "units", "ft3/s for m3/s"),
        ("flow", 1, lambda x: 0.0, "dropout", "to 0 on 2006-01-08"),
        ("flow", 40, lambda x: 0.0, "dropout", "sensor"),
        ("stage", 1, lambda x: 0.0, "dropout", "sensor"),
        ("stage", 20, lambda x: x - 2, "dropout", "datum"),
        ("stage", 20, lambda x: x + 5, "units", "datum"),
        ("flow", 1, lambda x: 100 * x, "spike", "spike"),
        ("flow", 3, lambda x: x * [12, 1, 1], "spike", "falls straight back"),
        ("precip", 1, lambda x: 2500.0, "spike", "2,500"),
        ("flow", 1, lambda x: 9999.0, "missing_code", "data.missing=[9999]"),
        ("flow", 1, lambda x: -1.0, "missing_code", "data.missing=[-1]"),
        ("precip", 1, lambda x: -9.9, "missing_code", "data.missing=[-9.9]"),
        ("temp", 1, lambda x: 999.9, "missing_code", "data.missing=[999.9]"),
        ("flow", 8, lambda x: x[0], "stuck", "for 8 steps"),
        ("temp", 8, lambda x: x[0], "stuck", "stuck"),
        ("precip", 120, lambda x: 0.0, "stuck", "stuck"),
    ],
)
def test_each_kind_of_fault_is_named(record, check, against, column, rows, change, kind, words):
    latest = record.iloc[LEARNT:] if against != "past" else record
    [fault] = [each for each in check(spoilt(latest, column, rows, change), against) if each.column == column]
    assert fault.kind == kind
    assert words in fault.message


@pytest.mark.parametrize("against", EVERY[:2])
@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("flow", lambda x: x / 35.315, "m3/s for ft3/s"),
        ("flow", lambda x: x * 1000, "l/s for m3/s"),
        ("stage", lambda x: x - 100, "datum"),
        ("stage", lambda x: x * 3.281, "feet for metres"),
        ("precip", lambda x: x / 25.4, "inches"),
    ],
)
def test_a_short_file_in_another_unit_is_told_by_what_was_learnt(record, check, against, column, change, words):
    [fault] = check(spoilt(record.tail(70), column, 0, change), against)
    assert fault.column == column
    assert words in fault.message


def test_a_small_change_of_datum_shows_on_the_dates_that_were_learnt(record, check):
    [fault] = check(record.assign(stage=record["stage"] + 0.15), "summary")
    assert "0.15 higher" in fault.message


@pytest.mark.parametrize("against", EVERY)
def test_ordinary_mornings_pass(record, check, against):
    peak = LEARNT + int(record["flow"].iloc[LEARNT:].argmax())
    for stop in [*range(LEARNT, len(record), 83), *range(peak, peak + 4)]:
        assert check(record.iloc[:stop], against) == []


@pytest.mark.parametrize("against", EVERY)
def test_a_record_flood_and_a_drought_are_no_faults(record, check, against):
    flood = spoilt(record, "precip", 6, lambda x: [120, 90, 5, 0, 0, 1])
    flood = spoilt(flood, "flow", 6, lambda x: record["flow"].max() * np.array([1.2, 4, 2.5, 1.4, 0.9, 0.6]))
    flood["stage"] = 100 + 0.2 * flood["flow"] ** 0.5
    for stop in range(len(flood) - 5, len(flood) + 1):
        assert check(flood.iloc[:stop], against) == []
    drought = spoilt(record, "flow", 40, lambda x: x[0] * 0.96 ** np.arange(40))
    drought["stage"] = 100 + 0.2 * drought["flow"] ** 0.5
    assert drought["flow"].min() < record["flow"].min()
    assert check(spoilt(drought, "precip", 40, lambda x: 0.0), against) == []


def test_a_flash_flood_in_a_great_storm_is_no_spike(record, check):
    flood = spoilt(record.tail(400), "flow", 1, lambda x: 100 * x)
    assert [fault.kind for fault in check(flood, "past")] == ["spike"]
    assert check(spoilt(flood, "precip", 5, lambda x: [0, 0, 0, 40, 150]), "past") == []


def test_the_storm_that_ends_a_drought_is_no_change_of_unit(record, check):
    broken = spoilt(record, "flow", 20, lambda x: [1200, 4000, 2000, *np.geomspace(1300, 800, 17)])
    assert "steps up" in check(broken, "summary")[0].message
    broken.loc[broken.index[-21:-19], "precip"] = [60, 110]
    assert "steps up" not in " ".join(fault.message for fault in check(broken, "summary"))


@pytest.mark.parametrize("against", ["summary", "past"])
def test_a_thaw_explains_a_rise_without_rain(record, check, against):
    rising = spoilt(spoilt(record, "precip", 4, lambda x: 0.0), "flow", 1, lambda x: 12 * x)
    assert "no rain" in check(spoilt(rising, "temp", 4, lambda x: [1, 3, 4, 6]), against)[0].message
    assert check(spoilt(rising, "temp", 4, lambda x: [-6, -2, 4, 6]), against) == []


def test_a_gate_that_closed_weeks_ago_is_no_longer_a_fault(record, check):
    cut = spoilt(record, "flow", 30, lambda x: x / 8)
    assert [fault.kind for fault in check(cut.iloc[:-28], "summary")] == ["dropout"]
    assert check(cut, "summary") == []


def test_a_dry_year_with_its_floods_is_not_another_unit(record, check):
    year = record.tail(365)
    assert check(year.assign(flow=year["flow"] ** 2 / 1500), "summary") == []
    assert check(year.assign(flow=year["flow"] / 35.315), "summary")[0].kind == "units"


def test_a_first_dry_season_is_not_rain_in_inches(record, check):
    assert check(spoilt(record.tail(400), "precip", 70, lambda x: x / 10), "past") == []


@pytest.mark.parametrize(
    ("column", "rows", "change", "words"),
    [
        ("precip", 0, lambda x: x / 25.4, "inches"),
        ("temp", 0, lambda x: 1.8 * x + 32, "Fahrenheit"),
        ("flow", 1, lambda x: 0.0, "dropped out"),
        ("flow", 20, lambda x: x / 35.315, "m3/s for ft3/s"),
        ("flow", 0, lambda x: 55.0, "stuck"),
    ],
)
def test_three_months_are_checked_against_themselves(record, check, column, rows, change, words):
    assert check(record.tail(90), "past") == []
    [fault] = check(spoilt(record.tail(90), column, rows, change), "past")
    assert (fault.column, words in fault.message) == (column, True)


@pytest.mark.parametrize(
    ("column", "change", "unit"),
    [
        ("temp", lambda x: x, "C"),
        ("temp", lambda x: 1.8 * x + 32, "F"),
        ("temp", lambda x: x + 273.15, "K"),
        ("precip", lambda x: x, "mm"),
        ("precip", lambda x: x / 25.4, "in"),
        ("precip", lambda x: x / 10, None),
        ("precip", lambda x: x * 10, None),
        ("precip", lambda x: x.head(200), None),
        ("flow", lambda x: x, None),
    ],
)
def test_the_unit_of_unlabelled_weather_is_told_only_beyond_doubt(record, column, change, unit):
    assert expected_unit(None, ColumnStats.learn(change(record[column]), KINDS[column], 1), 1) == unit


def test_a_label_is_advised_only_where_it_would_be_converted(record, check):
    flow, rain = check(record.tail(70) * [35.315, 10, 1, 1], "summary")
    assert "header" not in flow.message
    assert "tenths of a millimetre for millimetres. Convert it to mm, or give its unit" in rain.message


def test_a_river_that_runs_dry_may_stand_at_zero(record, check):
    seasonal = record.assign(flow=(record["flow"] - 60).clip(lower=0))
    assert check(spoilt(seasonal, "flow", 30, lambda x: 0.0), "past") == []


@pytest.mark.parametrize("against", EVERY)
def test_any_record_can_be_checked(record, check, against):
    random = np.random.default_rng(0)
    for rows in (1, 2, 5, 12, 19, 40, 400):
        frame = record.tail(rows)
        for odd in (frame.mask(random.random(frame.shape) < 0.5), frame * 0, frame * np.nan, -frame, frame * 1e300):
            with np.errstate(all="ignore"):
                faults = check(odd, against)
            assert len({fault.column for fault in faults}) == len(faults)


@pytest.mark.parametrize(("freq", "days"), [("15min", 1 / 96), ("MS", 30.44), ("YS", 365.25)])
def test_other_steps(record, freq, days):
    flow = record[["flow"]].tail(200).set_axis(pd.date_range("1800-01-01", periods=200, freq=freq))
    assert find_faults(flow, {"flow": "flow"}, days, 10, {}, {}, {}) == []
    [fault] = find_faults(spoilt(flow, "flow", 1, lambda x: 0.0), {"flow": "flow"}, days, 10, {}, {}, {})
    assert fault.kind == "dropout"
