"""Water years, date orders that the step settles, and days stamped in another zone."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.schema import DataConfig
from torchhydro.data.loading import load_rivers
from torchhydro.errors import TorchHydroError
from torchhydro.reading import read_record


def by_water_year(start, named, step="MS", years=3, first=2001, pattern=None):
    times = pd.date_range(f"{first}-{start}-01", f"{first + years}-{start}-01", freq=step, inclusive="left")
    pattern = pattern or ("{y},{t.month},{n}" if step == "MS" else "{y},{t.month},{t.day},{n}")
    labels = times.year - (times.month < start) + (named == "last")
    rows = [
        pattern.format(y=y, z=y + 1, t=t, n=n + 0.5, w=(t.month - start) % 12 + 1) + "\n"
        for n, (y, t) in enumerate(zip(labels, times, strict=True))
    ]
    return rows, dict(zip(times, np.arange(len(times)) + 0.5, strict=True))


@pytest.mark.parametrize(
    ("header", "start", "named", "more"),
    [
        ("Water Year,Month,Q", 10, "last", {}),
        ("Hydrologisches Jahr,Monat,Q", 11, "last", {}),
        ("Año hidrológico,Mes,Q", 4, "first", {}),
        ("Year,Month,Q", 10, "last", {"years": 1}),
        ("WY,Month,Q", 10, "last", {"pattern": "{y},{t:%b},{n}"}),
        ("Water year,Month,Q", 7, "first", {"pattern": "{y}/{z},{t.month},{n}"}),
        ("Year,Month,Q", 9, "first", {"pattern": "{y}-{z},{t:%B},{n}"}),
        ("WY,Year,Month,Q", 7, "last", {"pattern": "{y},{t.year},{t.month},{n}"}),
        ("WY,Month,Day,Q", 10, "first", {"step": "D"}),
        ("WY,Month,Day,Q", 7, "last", {"step": "D"}),
        ("WY,Month,Day,Q", 10, "last", {"step": "D", "years": 1}),
        ("WY,Date,Q", 10, "last", {"step": "D", "pattern": "{y},{t:%d-%b},{n}"}),
        ("", 11, "last", {}),
    ],
)
def test_water_years_that_need_no_question(read, header, start, named, more):
    rows, expected = by_water_year(start, named, **more)
    for ordered in (rows, rows[::-1]):
        frame = read(f"{header}\n{''.join(ordered)}")
        assert frame.squeeze().to_dict() == expected
        assert any("water years" in note for note in frame.attrs["notes"]) == ("WY,Year" not in header)


@pytest.mark.parametrize("start", range(2, 13))
@pytest.mark.parametrize("named", ["first", "last"])
def test_any_water_year_with_its_name_given(read, start, named):
    rows, expected = by_water_year(start, named)
    assert read("water_year,month,Q\n" + "".join(rows), water_year_named=named).squeeze().to_dict() == expected


@pytest.mark.parametrize(
    ("header", "start", "named", "more", "key", "options"),
    [
        ("WY,Month,Q", 7, "first", {}, "water_year_named", {"water_year_named": "first"}),
        ("WY,Water month,Q", 11, "last", {"pattern": "{y},{w},{n}"}, "water_year_start", {"water_year_start": 11}),
        ("WY,Month,Q", 1, "first", {}, "water_year_start", {"water_year_start": 1}),
    ],
)
def test_an_open_water_year_is_asked_for(read, header, start, named, more, key, options):
    rows, expected = by_water_year(start, named, **more)
    with pytest.raises(TorchHydroError, match=key):
        read(f"{header}\n{''.join(rows)}")
    assert read(f"{header}\n{''.join(rows)}", **options).squeeze().to_dict() == expected


def test_a_water_year_sorted_by_calendar_month_is_asked_for(read):
    rows, expected = by_water_year(10, "last", pattern="{y},{t:%m},{n}")
    with pytest.raises(TorchHydroError, match="water_year_start"):
        read("WY,Month,Q\n" + "".join(sorted(rows)))
    assert read("WY,Month,Q\n" + "".join(sorted(rows)), water_year_start=10).squeeze().to_dict() == expected


def test_part_of_one_water_year_under_a_plain_name(read):
    rows, expected = by_water_year(10, "last")
    assert list(read("Year,Month,Q\n" + "".join(rows[:7])).index) == list(expected)[:7]


def test_a_lacking_leap_day_casts_doubt_on_the_usual_name(read):
    rows, _ = by_water_year(10, "first", "D", years=1, first=2004)
    with pytest.raises(TorchHydroError, match="water_year_named"):
        read("WY,Month,Day,Q\n" + "".join(rows))


@pytest.mark.parametrize("order", [list, sorted, lambda rows: sorted(rows, key=lambda row: int(row.split(",")[1]))])
def test_calendar_years_from_october_stay(read, order):
    rows, expected = by_water_year(10, "last", pattern="{t.year},{t.month},{n}")
    assert read("Year,Month,Q\n" + "".join(order(rows))).squeeze().to_dict() == expected


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
@pytest.mark.parametrize(("step", "lost"), [("MS", []), ("MS", [3, 17, 18]), ("QS", [])])
def test_the_only_order_with_an_even_step(read, pattern, step, lost):
    times = pd.date_range("2001", periods=30, freq=step).delete(lost)
    assert list(read("date,Q\n" + "".join(times.strftime(f"{pattern},1\n"))).dropna().index) == list(times)


@pytest.mark.parametrize(("step", "start"), [("MS", "2001-01-01"), ("YS-OCT", "2001-10-01")])
def test_two_even_orders_are_asked_about(read, step, start):
    with pytest.raises(TorchHydroError, match=r"data\.date_order"):
        read("date,Q\n" + "".join(pd.date_range(start, periods=12, freq=step).strftime("%d/%m/%Y,1\n")))


DAYS = pd.date_range("2015-01-01", periods=400)


def stamped(zone, hour=0, pattern="%Y-%m-%dT%H:%M:%SZ", days=DAYS, name="time"):
    times = (days + pd.Timedelta(hours=hour)).tz_localize(zone).tz_convert("UTC")
    stamps = times.as_unit("s").asi8 if pattern is None else times.strftime(pattern)
    return f"{name},Q\n" + "".join(f"{stamp},{n}\n" for n, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "zone",
    ["Europe/Berlin", "Europe/London", "Asia/Kolkata", "Asia/Tokyo", "Australia/Sydney", "Australia/Adelaide",
     "Pacific/Auckland", "America/New_York", "Pacific/Honolulu", "UTC"],
)  # fmt: skip
def test_local_midnights_in_utc_keep_their_day(read, zone):
    for options in ({}, {"timezone": zone}):
        assert read(stamped(zone), **options)["Q"].to_dict() == {day: n for n, day in enumerate(DAYS)}


@pytest.mark.parametrize(
    ("zone", "more", "options"),
    [
        ("Asia/Tokyo", {"pattern": None}, {}),
        ("Asia/Tokyo", {"pattern": "%d.%m.%Y %H:%M", "name": "Date (UTC)"}, {}),
        ("Asia/Tokyo", {"pattern": "%Y-%m-%d %H:%M"}, {"timezone": "Asia/Tokyo"}),
        ("Europe/Berlin", {"pattern": "%Y-%m-%d %H:%M"}, {}),
        ("Europe/Berlin", {"days": pd.date_range("2015", periods=30, freq="MS")}, {}),
        ("Europe/Berlin", {"days": pd.date_range("2015-03-28", periods=4)}, {}),
        ("Europe/Berlin", {"days": pd.date_range("2015-10-10", periods=30)}, {}),
        ("Europe/London", {"days": pd.date_range("2015-01-01", periods=89)}, {}),
        ("Australia/Sydney", {"days": pd.date_range("2015-09-20", periods=30)}, {}),
        # These are no midnights, and keep the date as it is written.
        ("UTC", {"hour": 9}, {}),
        ("UTC", {"hour": 12}, {}),
        ("UTC", {"hour": 23.99}, {}),
        ("UTC", {"hour": 23}, {"timezone": "UTC"}),
        ("UTC", {"hour": 23, "pattern": "%Y-%m-%d %H:%M"}, {}),
        ("UTC", {"hour": 23, "pattern": "%Y-%m-%dT%H:%M+01:00"}, {}),
        ("Europe/London", {"hour": 12}, {}),
        ("Europe/London", {"hour": 19, "pattern": "%Y-%m-%d %H:%M"}, {}),
        ("America/Denver", {"hour": 7}, {}),
    ],
)
def test_other_daily_stamps(read, zone, more, options):
    assert list(read(stamped(zone, **more), **options).index) == list(more.get("days", DAYS))


@pytest.mark.parametrize(
    ("top", "pattern", "zone"),
    [("time,Q", "%FT%R+10:00,1", "UTC+10:00"), ('"Date Time, GMT-05:00",Q', "%F %R,1", "UTC-05:00"),
     ("#ZRXPVERSION2300|*|TZUTC+1|*|", "%Y%m%d%H%M%S 1", "UTC+01:00"), ("time,Q", "%F %R,1", None),
     ("Exported 10:00 UTC\ntime,Q", "%F %R,1", None)],
)  # fmt: skip
def test_hours_keep_their_clock_and_name_it(save, top, pattern, zone):
    hours = pd.date_range("2020-01-13", periods=48, freq="h")
    path = save("\n".join([top, *hours.strftime(pattern)]))
    frame = read_record(path)
    assert (list(frame.index), frame.attrs.get("time_zone")) == (list(hours), zone)
    assert load_rivers(DataConfig(), path).zone("river") == zone
    assert load_rivers(DataConfig(resample="daily"), path).zone("river") is None
