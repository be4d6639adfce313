"""Workbooks, Parquet, NetCDF, frames, folders, long tables and joins."""

import datetime
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import choose_target, find_column, limits, read_record, read_rivers, spreadsheet_safe

DAYS = pd.date_range("2020-01-13", periods=4, unit="us", name="date")
RECORD = pd.DataFrame({"flow": [1.234, np.nan, 950, 4.5], "temp": [-3.0, -2, 0, 1]}, DAYS)
same = pd.testing.assert_frame_equal


def rivers(source, step=None, **options):
    return read_rivers(source, ReadOptions(**options), step)


@pytest.mark.parametrize(
    "frame",
    [
        RECORD,
        RECORD[::-1].reset_index(),
        RECORD.reset_index().astype(str),
        RECORD.convert_dtypes(),
        RECORD.reset_index().convert_dtypes(dtype_backend="pyarrow"),
        RECORD.to_period(),
        RECORD.tz_localize("Asia/Tokyo"),
        RECORD.set_axis(DAYS.date),
        RECORD.fillna(-999).assign(site_no=1634000, ok=True),
        RECORD.assign(year=2020, month=1, day=DAYS.day).set_index(["year", "month", "day"]),
    ],
)
def test_frames_and_parquet(frame, tmp_path):
    before = frame.copy()
    same(read_record(frame), RECORD)
    same(frame, before)
    frame.to_parquet(tmp_path / "river.bin")
    same(read_record(tmp_path / "river.bin"), RECORD)


def test_a_workbook_is_searched_for_its_record(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "river.xlsx"
    book.active.append(["Exported", datetime.date(2024, 5, 6)])
    sheet = book.create_sheet("Daily")
    for row in [["Mill Brook"], [], [None, "date", "flow", "temp"], [None, None, "m3/s", "°C"]]:
        sheet.append(row)
    for time, flow, temp in RECORD.itertuples():
        sheet.append([None, time, "#N/A" if np.isnan(flow) else flow, temp])
    book.save(path)
    [reading] = rivers(path).values()
    same(reading.frame, RECORD)
    assert reading.units == {"flow": "m3/s", "temp": "°C"}
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(TorchHydroError, match=r"data\.sheet"):
        read_record(path)
    same(read_record(path, sheet=3), RECORD)


def test_netcdf_with_one_station_and_with_several(tmp_path, monkeypatch):
    xarray = pytest.importorskip("xarray")
    one = RECORD.to_xarray()
    one["flow"].attrs["units"] = "mm/day"
    one.to_netcdf(tmp_path / "one.nc", encoding={"flow": {"_FillValue": -1.0}})
    same(read_record(tmp_path / "one.nc"), RECORD)
    assert rivers(tmp_path / "one.nc")["one"].units == {"flow": "mm/day"}
    xarray.concat([one, one * 2], pd.Index(["01", "02"], name="basin")).to_netcdf(tmp_path / "two.nc")
    found = rivers(tmp_path / "two.nc")
    assert list(found) == ["01", "02"]
    same(found["02"].frame, RECORD * 2)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(TorchHydroError, match="'netcdf' extra"):
        read_record(tmp_path / "one.nc")


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Débit m³/s"), ("cp1251", "Расход воды в створе"), ("cp932", "河川の流量"), ("utf-32", "流量")],
)
def test_encodings(read, encoding, name):
    assert list(read(RECORD.rename(columns={"flow": name}).to_csv().encode(encoding))) == [name, "temp"]


def test_a_long_table_keeps_the_zeros_of_its_stations(save):
    long = pd.concat({"0163": RECORD, "0164": RECORD * 2}, names=["site_no"]).sort_index(level="date")
    path = save(gzip.compress(long.to_csv().encode()))
    assert list(rivers(path)) == ["0163", "0164"]
    same(read_record(path, station=164), RECORD * 2)
    with pytest.raises(TorchHydroError, match=r"2 stations.*data\.station"):
        read_record(path)
    with pytest.raises(TorchHydroError, match="Did you mean '016"):
        read_record(path, station="0165")


def test_a_usgs_download_of_two_sites_has_a_header_for_each(save):
    block = (
        "# site {0}\nsite_no\tdatetime\t{0}_00060_00003\n15s\t20d\t14n\n0{0}\t2020-01-01\t{0}\n0{0}\t2020-01-02\t1\n"
    )
    found = rivers(save(block.format(11) + block.format(22)))
    assert {name: r.frame[choose_target(r, "00060")].tolist() for name, r in found.items()} == {
        "011": [11, 1],
        "022": [22, 1],
    }


def test_a_folder_skips_what_is_no_record_but_not_a_broken_one(save):
    for name in ("README.txt", ".DS_Store", "~$a.xlsx"):
        save("hello", f"rivers/{name}")
    save(RECORD.to_csv(), "rivers/007.csv")
    folder = save((RECORD * 2).to_csv(sep=";"), "rivers/b.txt").parent
    found = rivers(folder)
    assert list(found) == ["007", "b"] and "README.txt" in found["007"].notes[-1]
    save("date,flow\n", "rivers/c.csv")
    with pytest.raises(TorchHydroError, match=r"c\.csv"):
        rivers(folder)
    same(read_record(folder, station="b"), RECORD * 2)


def test_files_are_joined_on_time(save):
    flow = save(RECORD[["flow"]].to_csv(), "flow.csv")
    weather = save(RECORD[["temp"]][1:].to_csv(sep=";", date_format="%d.%m.%Y 09:00"), "weather.csv")
    same(read_record([flow, weather]), RECORD.assign(temp=[np.nan, -2, 0, 1]))
    same(read_record([RECORD[2:], RECORD[:3]]), RECORD)
    other = save((RECORD[["flow"]] * 2).to_csv(), "upstream.csv")
    assert list(read_record([flow, other])) == ["flow_flow", "upstream_flow"]
    same(read_record([flow, other], duplicates="last"), RECORD[["flow"]] * 2)


def test_a_join_lines_up_time_zones():
    hourly = RECORD.set_axis(pd.date_range("2020", periods=4, freq="h", tz="UTC", unit="us", name="date"))
    same(
        read_record([hourly[["flow"]], hourly[["temp"]].tz_convert("Asia/Tokyo")]), hourly.tz_localize(None).asfreq("h")
    )


def test_a_year_of_local_time_has_no_gap_or_repeat(read):
    local = pd.date_range("2021", "2022", freq="h", tz="Australia/Sydney", name="time")
    record = pd.DataFrame({"flow": np.arange(len(local), dtype=float)}, local)
    expected = record.tz_convert("Etc/GMT-10").tz_localize(None)["flow"].to_dict()
    assert read(record.to_csv())["flow"].to_dict() == expected
    assert read(record.tz_localize(None)[::-1].to_csv(), timezone="Australia/Sydney")["flow"].to_dict() == expected
    with pytest.raises(TorchHydroError, match=r"data\.timezone"):
        read(record.tz_localize(None).to_csv())


@pytest.mark.parametrize(("first", "last", "shuffle"), [(1905, 2019, False), (1922, 2019, True), (1968, 1975, False)])
def test_two_digit_years(read, first, last, shuffle):
    months = pd.date_range(str(first), str(last), freq="MS")
    record = pd.DataFrame({"flow": 1.0}, months).sample(frac=1, random_state=0) if shuffle else pd.Series(1.0, months)
    assert list(read(record.to_csv(date_format="%b-%y"), last_year=2026).index) == list(months)


def test_averaging_never_dates_a_value_before_it_was_measured(read):
    text = "time,flow\n2020-01-01 00:00,1\n2020-01-01 00:20,2\n2020-01-01 01:00,4\n2020-01-01 02:00,5\n"
    assert read(text, step="h", off_step="mean")["flow"].tolist() == [1, 3, 5]


def test_a_models_step_serves_a_file_too_short_to_show_one():
    assert rivers(RECORD[:1].reset_index(), "D")["river"].frame.index.freqstr == "D"
    assert len(rivers(RECORD[::2].reset_index(), "D")["river"].frame) == 3
    assert rivers(RECORD, "h")["river"].frame.index.freqstr == "D"


def test_the_user_is_told_how_many_values_went_missing(read, caplog):
    frame = read("date,q\n2020-01-01,Ice\n2020-01-02,Ice\n2020-01-03,-999\n2020-01-04,-1\n2020-01-05,3\n", missing=-1)
    assert frame["q"].count() == 1
    assert frame.attrs["notes"] == caplog.messages
    assert all(told in caplog.text for told in ("'Ice' x 2", "'-999' x 1", "'-1' x 1"))


@pytest.mark.parametrize(
    ("names", "target"),
    [
        ("P,Q,T_max", "Q"),
        ("rain,Gage height (ft),x", "Gage height (ft)"),
        ("Mill Brook,precip,temp", "Mill Brook"),
        ("flow,stage,rain", None),
        ("upper,lower,rain", None),
    ],
)
def test_the_target_is_chosen_only_when_one_column_is_plausible(save, names, target):
    [reading] = rivers(save(f"date,{names}\n2020-01-01,1,2,3\n2020-01-02,4,5,6\n")).values()
    if target:
        assert choose_target(reading, None) == target
    else:
        with pytest.raises(TorchHydroError, match=r"data\.target="):
            choose_target(reading, None)


@pytest.mark.parametrize(("cells", "why"), [(("1", "about 2"), "'about 2' on line 3"), (("", ""), "no values")])
def test_rain_does_not_stand_in_for_a_flow_that_cannot_be_read(save, cells, why):
    [reading] = rivers(save("date,flow,rain\n2020-01-01,{},0\n2020-01-02,{},1\n".format(*cells))).values()
    with pytest.raises(TorchHydroError, match=why):
        choose_target(reading, None)


def test_find_column(read):
    frame = read("date, Flow (ML) ,note\n2020-01-01,1,fine\n2020-01-02,2,good\n")
    assert {find_column(frame, name, "key") for name in ("flow(ml)", " FLOW")} == {"Flow (ML)"}
    with pytest.raises(TorchHydroError, match=r"key: .*Did you mean 'Flow \(ML\)'"):
        find_column(frame, "flw (ML)", "key")
    with pytest.raises(TorchHydroError, match="'fine' on line 2"):
        find_column(frame, "note", "key")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_STEPS", "MAX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(TorchHydroError, match="limit"):
        read(RECORD.to_csv())


def test_an_archive_is_measured_unpacked(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", b"0" * 100_000)
    for packed in (gzip.compress(b"0" * 100_000), (tmp_path / "a.xlsx").read_bytes()):
        with pytest.raises(TorchHydroError, match="limit"):
            read(packed)


@pytest.mark.parametrize(
    "options",
    [{"dateorder": "dmy"}, {"date_order": "x"}, {"step": "often"}, {"encoding": "hex"}, {"timezone": "../x"},
     {"date_format": "%Q"}, {"date_column": "when"}, {"station_column": "where"}],
)  # fmt: skip
def test_bad_options(read, options):
    with pytest.raises(TorchHydroError, match=next(iter(options))):
        read(RECORD.to_csv(), **options)


@pytest.mark.parametrize("source", ["absent.csv", "", None, [], pd.DataFrame(), RECORD.reset_index(drop=True)])
def test_bad_sources(source):
    with pytest.raises(TorchHydroError):
        read_record(source)


def test_text_does_not_become_a_formula():
    assert [spreadsheet_safe(text) for text in ("=1+1", " @x", "-a", "0163")] == ["'=1+1", "' @x", "'-a", "0163"]
