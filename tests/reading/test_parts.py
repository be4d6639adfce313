"""A row for each period and a column for each part of it; yearbooks; and days that do not exist."""

import calendar

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import read_record, read_rivers

NAMES = list(calendar.month_abbr)[1:]
DAYS = [f"2020-03-{day:02}" for day in range(1, 11)]
YEARS = list(range(2001, 2011))
MONTHS = [f"2003-{month:02}" for month in range(1, 13)]
FINNISH = "tammi helmi maalis huhti touko kesä heinä elo syys loka marras joulu"


def labels(pattern, first, last, step=1):
    return [pattern.format(n, n + 1) for n in range(first, last + 1, step)]


def counting(corner, rows, columns):
    """The values count up from 1.5, row by row."""
    cells = np.arange(len(rows) * len(columns)).reshape(len(rows), -1) + 1.5
    return pd.DataFrame(cells, pd.Index(rows, name=corner), columns)


HOURS = [labels(pattern, 1, 24) for pattern in ("{:02}:00", "{}", "H{:02}", "HE {}", "{}h", "{}时", "{:02}00", "Q{}")]
HOURS += [labels("{:02}-{:02}", 0, 23), labels("{:02}:00 - {:02}:00", 0, 23), [*labels("{}:00:00", 1, 23), "0:00:00"]]
MONTH_LABELS = [labels(pattern, 1, 12) for pattern in ("{}月", "{}월", "M{:02}", "month_{}", "Tháng {}", "{}", "Q{}")]
MONTH_LABELS += [[f"Q_{name} (m3/s)" for name in NAMES], list("JFMAMJJASOND"), FINNISH.split()]
MONTH_LABELS += [[f"{n}月" for n in [*"一二三四五六七八九十", "十一", "十二"]]]
ACROSS = [
    *(("date", DAYS, columns, "2020-03-01 01:00", "h") for columns in HOURS),
    ("date", DAYS, labels("hour_{}", 0, 23), "2020-03-01", "h"),
    ("date", DAYS, [f"{hour or 12} {half}" for half in ("AM", "PM") for hour in range(12)], "2020-03-01", "h"),
    ("date", DAYS, [*labels("{:02}:00", 9, 23), *labels("{:02}:00", 0, 8)], "2020-03-01 09:00", "h"),
    ("date", DAYS, labels("{:02}:00", 0, 18, 6), "2020-03-01", "6h"),
    ("date", DAYS, ["stage 08:00", "stage 20:00"], "2020-03-01 08:00", "12h"),
    ("date", DAYS, [f"{n // 4}:{n % 4 * 15:02}" for n in range(1, 97)], "2020-03-01 00:15", "15min"),
    ("date", DAYS, labels("{}", 1, 48), "2020-03-01 00:30", "30min"),
    *(("year", YEARS, columns, "2001", "MS") for columns in MONTH_LABELS),
    ("year", YEARS, labels("dekad {}", 1, 36), "2001", "dekad"),
    ("year", YEARS, [f"{name} {part}" for name in NAMES for part in ("I", "II", "III")], "2001", "dekad"),
    ("年", YEARS, [f"{n}月{part}旬" for n in range(1, 13) for part in "上中下"], "2001", "dekad"),
    ("year", YEARS, [f"{name}_{part}" for name in NAMES for part in (1, 2)], "2001", "SMS-16"),
    ("year", YEARS[:3], labels("{}", 1, 365), "2001", "D"),
    ("month", MONTHS, ["1-10", "11-20", "21-31"], "2003", "dekad"),
    ("month", MONTHS, ["D1", "D2", "D3"], "2003", "dekad"),
    ("month", MONTHS, ["1-15", "16-31"], "2003", "SMS-16"),
    ("month", MONTHS[6:8], labels("{}日", 1, 31), "2003-07", "D"),
    ("year", YEARS, labels("Quarter {}", 1, 4), "2001", "QS-JAN"),
    ("week", ["2020-03-02", "2020-03-09"], list(calendar.day_abbr), "2020-03-02", "D"),
    ("time", ["2020-03-02 10:00", "2020-03-02 11:00"], [":00", ":20", ":40"], "2020-03-02 10:00", "20min"),
    ("Water Year", YEARS, NAMES[9:] + NAMES[:9], "2000-10", "MS"),
]


def assert_counts_up(frame, start, step, count):
    assert (frame.index[0], frame.index.freqstr) == (pd.Timestamp(start), step)
    assert frame.to_numpy().tolist() == [[n + 1.5] for n in range(count)]


@pytest.mark.parametrize(("corner", "rows", "columns", "start", "step"), ACROSS, ids=[a[2][1] for a in ACROSS])
def test_columns_that_are_parts_of_a_row(read, corner, rows, columns, start, step):
    table = counting(corner, rows, columns)
    assert_counts_up(read(table.assign(Mean=0.25).to_csv()), start, step, table.size)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [(DAYS, labels("Q{}", 1, 24)), (DAYS, labels("site {}", 1, 24)), (DAYS, labels("member_{}", 0, 23)),
     (DAYS, labels("h{}", 1, 6)), (DAYS, ["Q 08:00", "H 20:00"]), (DAYS, ["1", "2", "3"]), (DAYS, NAMES),
     (YEARS, labels("Q{}", 1, 12)), (YEARS, labels("gauge {}", 1, 12)), (YEARS, list("ABCDEFGHIKLN")),
     (YEARS, ["Mar", "Jun", "Main", "Aude"]), (MONTHS, ["Q1", "Q2", "Q3"]), (MONTHS, labels("station_{}", 1, 31))],
)  # fmt: skip
def test_gauges_side_by_side_stay_apart(read, rows, columns):
    random = np.random.default_rng(0)
    flows = random.uniform(5, 9, (len(rows), 1)) * random.uniform(1, 9, len(columns)) + 0.01
    frame = read(pd.DataFrame(flows.round(2), pd.Index(rows, name="date"), columns).to_csv())
    assert frame.shape == flows.shape


@pytest.mark.parametrize("order", [sorted, lambda names: names[::-1]])
def test_parts_in_any_order(read, order):
    table = counting("date", DAYS, labels("{}:00", 1, 24))
    assert_counts_up(read(table[order(list(table))].to_csv()), "2020-03-01 01:00", "h", table.size)


@pytest.mark.parametrize(("pattern", "name"), [("V{}", "V"), ("Q_obs_{:02}", "Q_obs"), ("Day {}", "value")])
def test_days_across_are_named_for_their_stem(read, pattern, name):
    assert list(read(counting("month", MONTHS[6:8], labels(pattern, 1, 31)).to_csv())) == [name]


def test_a_season_of_months(read):
    frame = read(counting("Year", YEARS[:2], NAMES[3:10]).to_csv())
    assert frame["value"].dropna().index.month.tolist() == 2 * list(range(4, 11))


def test_two_quantities_across_stay_two(read):
    table = counting("Year", YEARS, [f"{what} {name}" for what in ("flow", "rain") for name in NAMES])
    assert read(table.to_csv()).loc["2002-02-01"].to_dict() == {"flow": 26.5, "rain": 38.5}


@pytest.mark.parametrize(
    ("corner", "rows", "step"),
    [("月份", labels("{}月", 1, 12), "MS"), ("doy", labels("{}", 1, 365), "D"),
     ("day", list(pd.date_range("2001", periods=365).strftime("%d-%b")), "D")],
)  # fmt: skip
def test_a_column_for_each_year(read, corner, rows, step):
    table = counting("", YEARS[:3], rows).T.rename_axis(corner)
    assert_counts_up(read(table.to_csv()), "2001", step, table.size)


@pytest.mark.parametrize(("names", "parts"), [("year,month,dekad", 3), ("year,dekad", 36), ("year,month,half", 2)])
def test_a_column_that_counts_parts(read, names, parts):
    rows = pd.MultiIndex.from_product([[2001, 2002], *[range(1, 13)] * (parts < 36), range(1, parts + 1)])
    table = pd.DataFrame({"Q": np.arange(len(rows)) + 1.5}, rows.set_names(names.split(",")))
    assert_counts_up(read(table.to_csv()), "2001", "SMS-16" if parts == 2 else "dekad", len(rows))


def test_a_dekad_beside_the_day_is_no_step(read):
    text = "".join(f"2001,1,{day},{(day + 9) // 10},{day}.5\n" for day in range(1, 31))
    assert_counts_up(read("year,month,day,dekad,Q\n" + text)[["Q"]], "2001", "D", 30)


def flows(first, last):
    days = pd.date_range(first, last)
    return pd.Series(np.arange(len(days)) + 1.5, days)


def page(series, mark=",", blank="", across=False, names=NAMES):
    """Days down and months across, or the other way round, with sums."""
    table = series.groupby([series.index.day, series.index.month]).first().unstack()[series.index.month.unique()]
    table = table.set_axis([names[month - 1] for month in table], axis=1)
    table = table.T.rename_axis("Month") if across else table.rename_axis("Day")
    table.loc["Mean"], table.loc["Max"] = 7.25, 999.5
    return table.to_string(na_rep=blank) + "\n" if mark is None else table.to_csv(sep=mark, na_rep=blank)


def aligned(series):
    lines = page(series).splitlines()
    return "".join("".join(cell.rjust(8) for cell in line.split(",")) + "\n" for line in lines)


ONE, TWO, WATER = flows("2012-01-01", "2012-12-31"), flows("2012-01-01", "2013-12-31"), flows("2012-10", "2013-09-30")
YEARBOOKS = {
    "one year": ("Mill Brook, 2012\n" + page(ONE), ONE),
    "semicolons": ("Abfluss, Pegel 2044, 1850 km2\nJahr: 2012\n\n" + page(ONE, ";", "-").replace(".", ","), ONE),
    "codes": ("2012\n" + page(ONE, "\t", "-999") + "1 Estimated in 2 places\n", ONE),
    "zeros": ("2012\n" + page(ONE, blank="0"), ONE),
    "aligned": ("YEAR 2012\n" + aligned(ONE), ONE),
    "single spaces": ("2012\n" + page(ONE, " ").replace("  ", " "), ONE),
    "year in the corner": (page(ONE).replace("Day", "2012"), ONE),
    "Chinese": ("2012年逐日平均流量表\n" + page(ONE, names=labels("{}月", 1, 12)).replace("Day", "日"), ONE),
    "numbered months": ("Year,2012\n" + page(ONE, names=labels("{}", 1, 12)), ONE),
    "months down": ("Flows of 2012\n" + page(ONE, across=True), ONE),
    "two years": ("".join(f"Gauge 2044 {y}\nPrinted 2015\n{page(TWO.loc[y])}\n" for y in ("2012", "2013")), TWO),
    "one header": (f"2012\n{page(TWO.loc['2012'])}2013\n" + page(TWO.loc["2013"]).partition("\n")[2], TWO),
    "water year": ("WATER YEAR OCTOBER 2012 TO SEPTEMBER 2013\n" + aligned(WATER), WATER),
    "named water year": ("Water year 2013\n" + page(WATER), WATER),
    "split year": ("2012/13\n" + page(WATER, across=True), WATER),
    "a season": ("2012\n" + page(ONE["2012-04":"2012-10"]), ONE["2012-04":"2012-10"]),
    "first and last day": ("01.10.2012 - 30.09.2013\n" + page(WATER), WATER),
    "years in the header": (page(ONE, names=[f"{name} 2012" for name in NAMES]), ONE),
    "a year on the first row": (("Year," + page(ONE).replace("\n", "\n,")).replace("\n,1,", "\n2012,1,"), ONE),
    "a column of years": ("Year," + page(ONE).replace("\n", "\n2012,").removesuffix("2012,"), ONE),
}


@pytest.mark.parametrize("name", YEARBOOKS)
def test_yearbooks(read, name):
    text, series = YEARBOOKS[name]
    assert read(text).squeeze().to_dict() == series.to_dict()


def test_a_blank_between_spaces_is_placed_by_its_column(read):
    series = ONE.mask(ONE.index == "2012-05-07")
    assert read("2012\n" + aligned(series)).squeeze().dropna().to_dict() == series.dropna().to_dict()


def test_a_yearbook_of_two_stations(save):
    text = "".join(f"Water level (cm), {name}, 2012\n{page(ONE + n)}" for n, name in enumerate(["Upper", "Lower"]))
    rivers = read_rivers(save(text), ReadOptions())
    assert [(own.frame["level"].iloc[0], own.units) for own in rivers.values()] == [
        (first, {"level": "cm"}) for first in (1.5, 2.5)
    ]


def test_a_sheet_for_each_year(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for year in ("2012", "2013"):
            rows = [line.split(",") for line in page(TWO.loc[year]).splitlines()]
            pd.DataFrame(rows).to_excel(book, sheet_name=year, header=False, index=False)
    assert read_record(tmp_path / "book.xlsx").squeeze().to_dict() == TWO.to_dict()


@pytest.mark.parametrize(
    ("text", "message", "options", "series"),
    [
        (page(ONE), "does not say its year.*data.last_year", {"last_year": 2012}, ONE),
        ("Brook 1998 2012\n" + page(ONE), "1998 or 2012", {"last_year": 2012}, ONE),
        ("2013\n" + page(WATER), "data.water_year_named=last", {"water_year_named": "last"}, WATER),
        ("2013\n" + page(ONE), "line 31: '60.5' under 'Feb'.*does not exist", None, None),
        ("2012\n" + page(ONE).replace("\n10,", "\n1O,"), "line 12.*no day", None, None),
    ],
    ids=range(5),
)
def test_a_yearbook_in_doubt(read, text, message, options, series):
    with pytest.raises(TorchHydroError, match=message):
        read(text)
    if options:
        assert read(text, **options).squeeze().to_dict() == series.to_dict()


def padded(pattern, blank):
    values = {(time.month, time.day): value for time, value in TWO.loc["2013"].items()}
    days = [(month, day) for month in range(1, 13) for day in range(1, 32)]
    return "".join(pattern.format(m=m, d=d, q=values.get((m, d), blank)) + "\n" for m, d in days)


@pytest.mark.parametrize("blank", ["", "-9999", "NA", "--"])
@pytest.mark.parametrize(
    ("header", "pattern"),
    [("site,year,month,day,Q,flag\n", "17,2013,{m},{d},{q},3"), ("date,Q\n", "2013-{m:02}-{d:02},{q}"),
     ("Datum;Q\n", "{d}.{m}.2013;{q}"), ("", "01634000 2013 {m} {d} {q}")],
)  # fmt: skip
def test_days_that_do_not_exist_are_padding_unless_they_have_a_value(read, header, pattern, blank):
    assert read(header + padded(pattern, blank)).iloc[:, 0].to_dict() == TWO.loc["2013"].to_dict()
    with pytest.raises(TorchHydroError, match=f"line {60 + bool(header)}: .* is not a date"):
        read(header + padded(pattern, 0))


def test_padding_does_not_hide_an_open_date_order(read):
    with pytest.raises(TorchHydroError, match=r"data\.date_order"):
        read("date,Q\n01/02/2020,1\n02/02/2020,2\n31/31/2020,\n03/02/2020,3\n")
