"""Water years, codes, blocks and parts as other agencies write them, and what is said where the file leaves a doubt."""

import numpy as np
import pandas as pd
import pytest

from torchhydro import TorchHydroError
from torchhydro.config.reading import ReadOptions
from torchhydro.reading import Reading, choose_target, read_rivers

FINNISH = "tammi,helmi,maalis,huhti,touko,kesä,heinä,elo,syys,loka,marras,joulu"


def flows(start, count, freq="D"):
    values = 20 + 10 * np.sin(np.arange(count) / 5) + np.arange(count) / 100
    return pd.Series(values.round(2), pd.date_range(start, periods=count, freq=freq))


def lines(series, form="{t:%Y-%m-%d},{v}"):
    return "".join(form.format(t=t, v=v, wy=t.year + (t.month >= 10)) + "\n" for t, v in series.items())


def across(series, width, label="{:%Y}", end=""):
    rows = [series.iloc[at : at + width] for at in range(0, len(series), width)]
    return "".join(f"{label.format(row.index[0])},{','.join(map(str, row))}{end}\n" for row in rows)


def holds(record, series):
    return record.shape[1] == 1 and record.iloc[:, 0].dropna().to_dict() == series.to_dict()


def said(record):
    return " ".join(record.attrs["notes"])


MONTHS = flows("2000-10-01", 48, "MS")
EARLY, LATE = flows("2010-01-01", 60), flows("2010-03-02", 60)


@pytest.mark.parametrize("name", ["Year", "Water year"])
@pytest.mark.parametrize(
    "series",
    [MONTHS[(MONTHS.index.month + 2) % 12 < 6], pd.concat([MONTHS.iloc[at : at + 12] for at in (36, 24, 12, 0)])],
    ids=["winters only", "latest year first"],
)
def test_each_years_own_rows_show_where_a_water_year_starts(read, name, series):
    assert holds(read(f"{name},Month,Flow\n" + lines(series, "{wy},{t.month},{v}")), series)
    assert holds(read("Year,Month,Flow\n" + lines(series, "{t.year},{t.month},{v}")), series)


@pytest.mark.parametrize("name", ["Water Year Ending", "USGS water year", "Runoff year", "Vattenår"])
def test_sorted_water_years_are_not_taken_for_calendar_years(read, name):
    text = f"{name},Month,Flow\n" + "".join(sorted(lines(MONTHS, "{wy},{t:%m},{v}").splitlines(keepends=True)))
    with pytest.raises(TorchHydroError, match="water_year_start"):
        read(text)
    assert holds(read(text, water_year_start=10), MONTHS)


def test_a_title_about_water_years_over_calendar_months_gets_a_note(read):
    table = "Year,Month,Flow\n" + lines(flows("2001", 24, "MS"), "{t.year},{t.month},{v}")
    assert "speaks of water years" in said(read(f"Flow by water years\n{table}"))
    assert not said(read(f"Water level\nYears 2001 to 2002\n{table}"))


@pytest.mark.parametrize(
    ("name", "codes", "real"),
    [
        ("Thames at Kingston", [-0.999] * 3, []),
        ("flow", [8888, 8888, 9999, 9999], []),
        ("flow", [-100] * 3, [-0.01, -0.02, -0.03, -0.04, -0.05, 900]),
        ("Thames at Kingston", [], [0.1, -0.1, -0.1, 0.05]),
        ("flow", [], [150, 600, 600, 700, 700]),
    ],
)
def test_codes_go_and_real_values_beside_them_stay(read, name, codes, real):
    series = EARLY.copy()
    series.iloc[40 : 40 + len(real)] = real
    coded = series.index[5 : 5 + 3 * len(codes) : 3]
    series[coded] = codes
    assert holds(read(f"date,{name}\n{lines(series)}"), series.drop(coded))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Paikka,Oulu", "Paikka,Kemi"),
        ("Code station,K0010010", "Code station,K0020010"),
        ("upper weir", "lower weir"),
        ("Discharge", "Water level"),
        ("Dry Creek\ndate,value", "Spring Creek\ndate,value"),
        ("Daily mean flow\ndate,value", "Daily maximum flow\ndate,value"),
        ("Export\nAlpha\nDaily means\ndate,value", "Beta\nDaily means\ndate,value"),
    ],
)
def test_blocks_that_follow_each_other_in_time_stay_apart(save, first, second):
    rivers = read_rivers(save(f"{first}\n{lines(EARLY)}{second}\n{lines(LATE)}"), ReadOptions())
    found = [series.dropna().to_dict() for river in rivers.values() for _, series in river.frame.items()]
    assert found == [EARLY.to_dict(), LATE.to_dict()]


def test_what_may_name_a_station_gets_a_note(read):
    both = pd.concat([EARLY, LATE])
    record = read(f"Winter\ndate,flow\n{lines(EARLY)}Spring\ndate,flow\n{lines(LATE)}")
    assert holds(record, both) and "'Station: NAME'" in said(record)
    rows = lines(EARLY, "{t:%Y-%m-%d},{v},Alpha") + lines(LATE, "{t:%Y-%m-%d},{v},Beta")
    assert "data.station_column=Messort" in said(read(f"date,flow,Messort\n{rows}"))
    assert holds(read(f"date,flow,Messort\n{rows}", station_column="Messort", station="Beta"), LATE)
    assert not said(read(f"date,flow,status\n{rows}"))
    assert not said(read(f"date,flow,Stand\n{rows.replace('Beta', 'Rohdaten')}"))


def test_utc_is_found_in_a_name_or_a_sentence_and_otherwise_asked_about(read):
    rows = lines(EARLY.shift(-1, freq="h"), "{t:%Y-%m-%d %H:%M},{v}")
    assert holds(read(f"DateTimeUTC,flow\n{rows}"), EARLY)
    assert holds(read(f"# All times are in UTC\ndate,flow\n{rows}"), EARLY)
    assert "data.timezone" in said(read(f"date,flow\n{rows}"))
    assert holds(read(f"date,flow\n{rows}", timezone="Europe/Berlin"), EARLY)


def test_more_labels_of_parts(read):
    months, quarters, hours = flows("1990", 120, "MS"), flows("1990", 12, "QS"), flows("2020-03-05", 12, "6h")
    record = read(f"Year,{FINNISH},vuosi\n" + across(months, 12, end=",7.5"))
    assert holds(record, months) and "taken for January" in said(record)
    assert holds(read("Year,Jan-Mar,Apr-Jun,Jul-Sep,Oct-Dec\n" + across(quarters, 4)), quarters)
    for labels in ("Midnight,6 AM,Noon,6 PM", "00Z,06Z,12Z,18Z"):
        assert holds(read(f"date,{labels}\n" + across(hours, 4, "{:%Y-%m-%d}")), hours)


def test_columns_that_may_be_parts_get_a_note(read):
    years, days = across(flows("1990", 36, "MS"), 12), across(flows("2020-03-05", 12, "8h"), 3, "{:%Y-%m-%d}")
    assert "12 separate series" in said(read(f"Year,{FINNISH}\n{years}"))
    assert "3 separate series" in said(read(f"date,07:00,12:00,18:00\n{days}"))
    assert not said(read(f"Year,{','.join(f'member_{n}' for n in range(12))}\n{years}"))


@pytest.mark.parametrize("header", ["Year,Month,D,flow\n", "Year,Month,Period,flow\n", ""])
@pytest.mark.parametrize("days", [(1, 11, 21), (1, 16)])
def test_rows_numbered_within_their_month_are_its_parts(read, header, days):
    year = flows("2001", 365)
    series = year[year.index.day.isin(days)]
    rows = "".join(f"2001,{t.month},{days.index(t.day) + 1},{v}\n" for t, v in series.items())
    assert holds(read(header + rows), series)


def test_a_yearbook_is_not_misled_by_ten_day_means_or_its_year_of_printing(read):
    year = flows("2013", 365)
    page = year.groupby([year.index.day, year.index.month]).first().unstack().rename_axis("Day").to_csv()
    means = "Decade\n" + "".join(f"{n}{',3.5' * 12}\n" for n in (1, 2, 3))
    assert holds(read(f"Flow 2013\nPrinted 2021\n{page}{means}"), year)
    with pytest.raises(TorchHydroError, match="does not say its year"):
        read(f"Flow\nPrinted 2021\n{page}")


@pytest.mark.parametrize("target", [None, "flow"])
def test_among_a_days_usgs_statistics_the_mean_is_suggested(target):
    columns = {f"7_00060_0000{statistic}": [1.0, 2.0, 4.0] for statistic in (1, 2, 3)}
    reading = Reading(pd.DataFrame(columns, pd.date_range("2020-01-01", periods=3)))
    with pytest.raises(TorchHydroError, match=r"data\.target=7_00060_00003"):
        choose_target(reading, target)
