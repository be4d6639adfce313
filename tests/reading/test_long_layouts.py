"""Layouts that only show over many rows. In each, the values count up from 1."""

import calendar

import pandas as pd
import pytest

from torchhydro.errors import TorchHydroError
from torchhydro.reading import Reading, choose_target, read_record

DAYS = pd.date_range("2019-01-01", "2020-12-31")
HOURS = pd.date_range("2020-01-13", periods=72, freq="h")
MONTHS = pd.date_range("2001-01-01", periods=24, freq="MS")
NAMES = list(calendar.month_abbr)[1:]
ROMAN = "I,II,III,IV,V,VI,VII,VIII,IX,X,XI,XII"


def rows(pattern, times):
    return "".join(time.strftime(pattern).format(n=n, t=time) + "\n" for n, time in enumerate(times, 1))


def two_years(header, first, second):
    return f"{header}\n{first},{','.join(map(str, range(1, 13)))}\n{second},{','.join(map(str, range(13, 25)))}\n"


def yearbook():
    values = {(time.year, time.month, time.day): str(n) for n, time in enumerate(DAYS, 1)}
    return f"Year,Day,{','.join(NAMES)}\n" + "".join(
        f"{year},{day},{','.join(values.get((year, month, day), '') for month in range(1, 13))}\n"
        for year in (2019, 2020)
        for day in range(1, 32)
    )


SITE_HISTORY = "Pegelnullpunkt:\n gültig seit: ;Höhe [m]:\n 01.01.2018 ;194,00\nEinheit: ;[m³/s]\nWerte:\n"
LAYOUTS = {
    "site history": (SITE_HISTORY + rows("%d.%m.%Y %H:%M:%S; {n},0", DAYS), DAYS),
    "parts in Finnish": ("Vuosi,Kk,Pv,Q\n" + rows("%Y,%m,%d,{n}", DAYS), DAYS),
    "parts in Swedish": ("År;Månad;Dag;Q\n" + rows("%Y;%m;%d;{n}", DAYS), DAYS),
    "unnamed hours": (rows("%Y%m%d,%H%M,{n}", HOURS), HOURS),
    "Fortran dates": (rows("%Y{t.month:2}{t.day:2}{n:10.1f}", DAYS), DAYS),
    "slashes": ("date,Q\n" + rows("%Y/%m/%d %H:%M,{n}", HOURS), HOURS),
    "yearbook": (yearbook(), DAYS),
    "Roman months": (two_years(f"Rok,{ROMAN}", 2001, 2002), MONTHS),
    "water years": (two_years(",".join(["Year", *NAMES[9:], *NAMES[:9]]), "2001/02", "2002/03"), MONTHS.shift(9)),
    "years across": ("Month,2001,2002\n" + "".join(f"{m},{n},{n + 12}\n" for n, m in enumerate(NAMES, 1)), MONTHS),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_values_keep_their_times(read, name):
    text, times = LAYOUTS[name]
    frame = read(text)
    assert list(frame.index) == list(times)
    assert frame.to_numpy().tolist() == [[n] for n in range(1, len(times) + 1)]


def test_a_false_date_deep_in_a_long_file_is_named(read):
    with pytest.raises(TorchHydroError, match="line 60: '2019/02/30' is not a date"):
        read("date,Q\n" + rows("%Y/%m/%d,{n}", DAYS).replace("2019/02/28", "2019/02/30"))


@pytest.mark.parametrize("name", ["Vannføring (m³/s)", "Value"])
def test_the_target_is_told_from_columns_of_unknown_meaning(read, name):
    assert choose_target(Reading(read(f"date,Korrigert,{name}\n" + rows("%Y-%m-%d,0,{n}", DAYS))), None) == name


@pytest.mark.parametrize("names", ["Value,Value", "Obs,Thames"])
def test_a_vague_name_does_not_settle_the_target(read, names):
    with pytest.raises(TorchHydroError, match="Several columns"):
        choose_target(Reading(read(f"date,{names}\n" + rows("%Y-%m-%d,{n},0.5", DAYS))), None)


@pytest.mark.parametrize("name", ["Código estación", "USGS_ID", "Gauge Station ID"])
def test_names_of_station_columns(read, name):
    text = f"{name},date,Q\n" + rows("1,%Y-%m-%d,0", DAYS[:3]) + rows("2,%Y-%m-%d,{n}", DAYS[:3])
    assert read(text, station="2").to_dict("list") == {"Q": [1, 2, 3]}


def test_an_accent_in_two_spellings_is_one_station(read):
    assert read("station,date,Q\nIs\u00e8re,2020-01-01,1\nIse\u0300re,2020-01-02,2\n")["Q"].tolist() == [1, 2]


def test_the_columns_of_a_kind_are_offered_for_its_name(read):
    frame = read("date,Q,1_00065,2_00065\n" + rows("%Y-%m-%d,{n},0.5,0.75", DAYS[:3]))
    with pytest.raises(TorchHydroError, match=r"stage is in '1_00065', '2_00065'\. .*data.target=1_00065"):
        choose_target(Reading(frame), "stage")


def test_a_record_keeps_its_units_when_it_is_read_again(read):
    frame = read("date,Q\n,l/s\n" + rows("%Y-%m-%d,{n}", DAYS[:3]))
    assert read_record(frame).attrs["units"] == {"Q": "l/s"}
