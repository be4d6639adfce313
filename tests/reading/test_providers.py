"""Made-up rows in providers' layouts: fixed width, flags beside months, counted months, and what a column measures."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import choose_target, quantity_of, read_record, read_rivers

YEAR = pd.Series(np.arange(365) / 4 + 1, pd.date_range("2021", periods=365))
WATER_YEAR = YEAR.set_axis(pd.date_range("2021-11", periods=365))
SHOWERS = YEAR.where(YEAR * 4 % 3 == 0, 0) % 7
HISTORY = (
    "Messstelle:     Steg\nPegelnullpunkt:\n  gültig seit:   Höhe [m]:\n   05.03.1961    401.00\n"
    "Koordinaten:\n  gültig seit:   Länge:      Breite:\n   01.01.1980    14 01 02    47 03 04\nWerte:\n"
)


def lines(pattern, series=YEAR):
    return "".join(pattern.format(t=t, v=v, m=(t.month + 1) % 12 + 1) + "\n" for t, v in series.items())


@pytest.fixture
def reading_of(save):
    def reading_of(*texts):
        files = [save(text, f"file{number}.csv") for number, text in enumerate(texts)]
        return next(iter(read_rivers(files, ReadOptions()).values()))

    return reading_of


@pytest.mark.parametrize("days", [5, 365])
@pytest.mark.parametrize(
    ("top", "row"),
    [
        (HISTORY, "{t:%d.%m.%Y} 00:00:00 {v:12.3f}"),
        ("Gauge datum history\n1961-03-05  401.00  12  3\n1980-01-01  400.50\n\nDate        Q\n", "{t:%F}  {v:.2f}"),
        ("NAME         DATE     Q      FLAG\n------------ -------- ------ ----\n", "MILL BROOK 2 {t:%Y%m%d} {v:<6.2f}"),
    ],
    ids=["eHYD", "datum history", "ruled"],
)
def test_fixed_width(read, top, row, days):
    assert read(top + lines(row, YEAR[-days:])).iloc[:, -1].to_dict() == YEAR[-days:].to_dict()


def test_a_ghcn_dly_file(read):
    def month(number, element, days):
        return f"ZZ0000000012021{number:02}{element}" + "".join(f"{day * 10 - 50:5}  7" for day in range(days))

    text = "".join(
        month(number, element, days) + "-9999   " * (31 - days) + "\n"
        for number, days in ((1, 31), (2, 28))
        for element in ("TMAX", "TMIN")
    )
    record = read(text.replace("  100  7", "  100 X7", 1))
    assert (list(record), len(record)) == (["TMAX", "TMIN"], 59)
    assert record["TMIN"].tolist() == [day * 10 - 50 for day in (*range(31), *range(28))]
    assert record["TMAX"].isna().sum() == 1


@pytest.mark.parametrize("flag", ["I", "", "Flag", "Q", "Sym"])
@pytest.mark.parametrize("separator", [",", ";"])
def test_a_yearbook_with_a_flag_beside_each_month(read, flag, separator):
    page = YEAR.groupby([YEAR.index.day, YEAR.index.month]).first().unstack()
    months = ["ENE", "FEB", "MAR", "ABR", "MAY", "JUN", "JUL", "AGO", "SEP", "OCT", "NOV", "DIC"]
    rows = [["DIA", *(cell for month in months for cell in (month, flag))]]
    for day, values in page.iterrows():
        rows.append([str(day), *(cell for v in values for cell in (f"{v}".replace("nan", ""), "*" * (v % 5 == 0)))])
    record = read("CAUDALES\nAÑO 2021\n" + "\n".join(map(separator.join, rows)))
    assert record.squeeze().to_dict() == YEAR.to_dict()


def test_a_row_per_year_with_a_flag_beside_each_month(read):
    header = "AÑO" + "".join(f",{month:%b},I" for month in pd.date_range("2001", periods=12, freq="MS"))
    rows = [f"{2001 + year}" + "".join(f",{12 * year + month}.5,*" for month in range(12)) for year in range(3)]
    assert read("\n".join([header, *rows])).squeeze().tolist() == [number + 0.5 for number in range(36)]


IMGW = '" 100000001","MLYN","Rzeka (1)","2022","{m:02}","{t.day:02}",119,{v:.3f},99.9,"{t.month}"'
COUNTED = "2022,{m},{t.day},{v}"


@pytest.mark.parametrize("period", [slice(None), slice("2021-11", "2021-11"), slice("2022-03", "2022-03")])
def test_polands_months_are_dated_by_the_calendar_month_beside_them(reading_of, period):
    reading = reading_of(lines(IMGW, WATER_YEAR[period]))
    assert reading.frame[choose_target(reading, None, "flow")].to_dict() == WATER_YEAR[period].to_dict()


def test_counted_months_under_a_header(read):
    text = "Rok hydrologiczny,Miesiąc,Dzień,Q,Miesiąc kalendarzowy\n" + lines(COUNTED + ",{t.month}", WATER_YEAR)
    assert read(text).to_dict() == {"Q": WATER_YEAR.to_dict()}


def test_counted_months_are_told_by_their_lengths(read):
    with pytest.raises(TorchHydroError, match=r"month 1 is November.*data\.water_year_start=11"):
        read(lines(COUNTED, WATER_YEAR))
    assert read(lines(COUNTED, WATER_YEAR), water_year_start=11)["flow"].to_dict() == WATER_YEAR.to_dict()


def test_a_code_is_no_calendar_month(read):
    assert read(lines("2021,{t.month},{t.day},{v},1", YEAR["2021-03"])).index[0] == pd.Timestamp("2021-03-01")


def labelled(column, label, series=YEAR):
    return f"{column},date,value\n" + lines(label + ",{t:%F},{v}", series[:60])


def titled(title, series=YEAR):
    return f"{title}\ndate,value\n" + lines("{t:%F},{v}", series[:60])


STATED = [
    (labelled("parameter_code", "00065"), "stage"),
    (labelled("parameter_code", "65"), "stage"),
    (labelled("parm_cd", "63160"), "stage"),
    (labelled("parameter_code", "00060"), "flow"),
    (labelled("parameter_code", "00045", SHOWERS), "rain"),
    (labelled("parameter_code", "00010"), "other"),
    (labelled("parameter_code", "00400"), "other"),
    (labelled("measure", "http://example.org/flow/ab-level-i-900-m-qualified"), "stage"),
    (labelled("measure", "http://example.org/m/ab-flow-m-86400-m3s-qualified"), "flow"),
    (labelled("measure", "http://example.org/m/ab-rainfall-t-86400-mm-qualified", SHOWERS), "rain"),
    (labelled("grandeur_hydro", "H"), "stage"),
    (labelled("grandeur_hydro_elab", "QmnJ"), "flow"),
    (labelled("PARAM", "2"), "stage"),
    (labelled("Parameter/Paramètre", "46"), "stage"),
    (labelled("SENSOR_TYPE", "RIV STG"), "stage"),
    (labelled("statistic_id", "00003"), None),
    (labelled("unit", "ft"), "stage"),
    (labelled("unit", "ML/d"), "flow"),
    (labelled("unit", "mm", SHOWERS), "rain"),
    (labelled("unit", "mm"), None),
    (labelled("unit", "mg/l"), "other"),
    (titled("Parameter: Wasserstand"), "stage"),
    (titled("#Parameter,Water Course Level"), "stage"),
    (titled("Daily rainfall at Mill Brook", SHOWERS), "rain"),
    (titled("Mean daily discharge\nGauge zero: 12 m above sea level"), "flow"),
    (titled("Pegel: Rain\nRainy River, 12 m above sea level"), None),
    (titled("Water level\nUnit: m3/s"), "flow"),
]


@pytest.mark.parametrize(("text", "quantity"), STATED, ids=[" ".join(text.split("\n")[:2])[:70] for text, _ in STATED])
def test_what_a_column_called_value_measures(reading_of, text, quantity):
    reading = reading_of(text)
    assert quantity_of(reading, "value") == quantity


@pytest.mark.parametrize(
    ("text", "quantities"),
    [
        (";Wasserstand [cm]\nDatum;Mittelwert;Maximum\n" + lines("{t:%F};{v};{v}"), ["stage", "stage"]),
        ("Exportzeitreihe:  ,Wasserstand,Mittel\nWerte:\n" + lines("{t:%d.%m.%Y} 00:00:00  {v}"), ["stage"]),
        ("date,Rainfall (mm),Period over which rainfall was measured\n" + lines("{t:%F},{v},1"), ["rain", "other"]),
    ],
    ids=["statistics under a title", "no header", "days of rain"],
)
def test_what_other_columns_measure(reading_of, text, quantities):
    reading = reading_of(text)
    assert [quantity_of(reading, name) for name in reading.frame] == quantities


def test_a_record_remembers_its_quantities_when_it_is_read_again(read):
    [again] = read_rivers(read(labelled("parameter_code", "00065")), ReadOptions()).values()
    assert quantity_of(again, "value") == "stage"


def test_a_legend_gives_the_meaning_and_unit_of_short_names(reading_of):
    legend = "# RH : Daily precipitation amount (in 0.1 mm)\n# Q  : Global radiation (in J/cm2)\n"
    reading = reading_of(f"{legend}date,RH,Q\n" + lines("{t:%F},{v},{v}", SHOWERS))
    assert [quantity_of(reading, name) for name in ("RH", "Q")] == ["rain", "other"]
    assert reading.units == {"RH": "0.1 mm"}


def test_two_columns_called_value_keep_their_quantities(reading_of):
    reading = reading_of(labelled("parameter_code", "00045", SHOWERS), labelled("parameter_code", "00060"))
    assert choose_target(reading, None) == "file1_value"
    assert quantity_of(reading, "file0_value") == "rain"


@pytest.mark.parametrize(
    ("gauge", "runoff", "target"),
    [
        ("Q", "runoff_sum (m)", "Q"),
        ("Mill (m3/s)", "surface_runoff", "Mill (m3/s)"),
        ("discharge", "runoff (mm)", "discharge"),
        ("pet", "runoff (mm)", "runoff (mm)"),
        ("Mill", "runoff_sum (m)", None),
        ("value", "runoff (mm)", None),
        ("Mill", "runoff (mm)", None),
        ("Mill", "freezing_level_height (m)", "Mill"),
    ],
)
def test_a_weather_models_runoff_is_not_the_river(reading_of, gauge, runoff, target):
    reading = reading_of(f"date,{runoff},rain\n" + lines("{t:%F},{v},0"), f"date,{gauge}\n" + lines("{t:%F},{v}"))
    if target:
        assert choose_target(reading, None) == target
    else:
        with pytest.raises(TorchHydroError, match=f"data.target={gauge}"):
            choose_target(reading, None)


def test_a_flow_is_offered_before_a_level_and_kind_chooses(reading_of):
    reading = reading_of("date,Water Level (m),Discharge (cms)\n" + lines("{t:%F},{v},{v}"))
    with pytest.raises(TorchHydroError, match=r'data\.target="Discharge'):
        choose_target(reading, None)
    assert [choose_target(reading, None, kind)[0] for kind in ("flow", "stage")] == ["D", "W"]
    assert list(read_record(reading.frame)) == ["Water Level (m)", "Discharge (cms)"]
