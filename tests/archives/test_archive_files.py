import numpy as np
import pandas as pd
import pytest

import torchhydro as th
from torchhydro.config import load_config
from torchhydro.data.loading import load_rivers

DAYS = pd.date_range("2020-01-01", periods=60, name="date")
RECORD = pd.DataFrame({"flow (m3/s)": 20 + np.sin(np.arange(60)), "precip (mm)": np.arange(60) % 3 * 4.0}, DAYS)
ISSUED = DAYS[10:15]
# By issue, member and lead. Every value is different.
VALUES = (np.arange(5 * 2 * 3).reshape(5, 2, 3) + 0.5) / 2
INDEX = pd.MultiIndex.from_product([ISSUED, [1, 2], [1, 2, 3]], names=["issued", "member", "lead"])
LONG = pd.DataFrame({"precip": VALUES.ravel()}, INDEX).reset_index()
LONG["time"] = LONG["issued"] + pd.to_timedelta(LONG["lead"], "D")


def loaded(path, record=RECORD, **keys):
    return load_rivers(load_config({"data": {"forecasts": str(path), **keys}}).data, record)


def ahead(path, origins=ISSUED, column="precip (mm)", horizon=3, **keys):
    return loaded(path, **keys).archives["river"].columns[column].at(origins.to_numpy(), horizon, by_member=True)


def csv(table, folder, name="archive.csv", **options):
    table.to_csv(folder / name, index=False, **options)
    return folder / name


def wide(index, columns, name):
    table = LONG.pivot_table("precip", index, columns)
    return table.set_axis([name.format(label) for label in table], axis=1).reset_index()


LAYOUTS = {
    "valid time": LONG.drop(columns="lead"),
    "lead": LONG.drop(columns="time"),
    "shuffled, with other names": LONG.sample(frac=1, random_state=0).rename(
        columns={"issued": "reference_time", "time": "valid_time", "member": "realization", "precip": "tp"}
    ),
    "lead in hours": LONG.drop(columns=["time", "lead"]).assign(lead_hours=24 * LONG["lead"]),
    "lead in hours, not said": LONG.drop(columns="time").assign(lead=24 * LONG["lead"]),
    "lead as text": LONG.drop(columns="time").assign(lead=LONG["lead"].astype(str) + " days"),
    "time is the issue": LONG.drop(columns="lead").rename(columns={"time": "valid_time", "issued": "time"}),
    "compact dates": LONG.drop(columns="time").assign(issued=LONG["issued"].dt.strftime("%Y%m%d%H")),
    "column per lead": wide(["issued", "member"], "lead", "precip_lead{}"),
    "column per day": wide(["issued", "member"], "lead", "rain d+{} (mm)"),
    "column per member": wide(["issued", "time"], "member", "precip_m{:02}"),
    "variable and value": LONG.rename(columns={"precip": "value"}).assign(variable="precip"),
    "inches": LONG.drop(columns="precip").assign(**{"precip (in)": LONG["precip"] / 25.4}),
    "issued in the afternoon": LONG.assign(issued=LONG["issued"] + pd.Timedelta(hours=15)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_forecasts(layout, tmp_path):
    np.testing.assert_allclose(ahead(csv(LAYOUTS[layout], tmp_path)), VALUES, rtol=1e-6)


def test_a_spreadsheets_spelling(tmp_path):
    path = csv(LONG.drop(columns="lead"), tmp_path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16")
    np.testing.assert_allclose(ahead(path), VALUES)


@pytest.mark.parametrize("name", ["{:%Y-%m-%d}.csv", "gfs_{:%Y%m%d}06.csv"])
def test_a_folder_dates_each_issue_by_its_name(name, tmp_path):
    for issued, rows in LONG.groupby("issued"):
        csv(rows[["time", "member", "precip"]], tmp_path, name.format(issued))
    (tmp_path / "README.txt").write_text("About these files")
    np.testing.assert_allclose(ahead(tmp_path), VALUES)


@pytest.mark.parametrize(("issued", "lead"), [("reftime", "lead_time"), ("time", "step")])
def test_netcdf_with_a_reference_time(issued, lead, tmp_path):
    xarray = pytest.importorskip("xarray")
    coords = {issued: ISSUED.to_numpy(), "number": [0, 1], lead: (lead, [24, 48, 72], {"units": "hours"})}
    rain = ((issued, "number", lead), VALUES / 1000, {"units": "m"})
    xarray.Dataset({"tp": rain}, coords).transpose(lead, ...).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_allclose(ahead(tmp_path / "a.nc"), VALUES, rtol=1e-6)


def test_an_origin_gets_the_newest_issue_at_or_before_it(tmp_path):
    missing = LONG["issued"] == ISSUED[2]
    short = (LONG["issued"] == ISSUED[4]) & (LONG["lead"] > 1)
    found = ahead(csv(LONG[~missing & ~short], tmp_path), DAYS[9:16])[:, 0]
    gone = [np.nan] * 3
    late, cut = [*VALUES[1, 0, 1:], np.nan], [VALUES[4, 0, 0], np.nan, np.nan]
    np.testing.assert_array_equal(found, [gone, VALUES[0, 0], VALUES[1, 0], late, VALUES[3, 0], cut, gone])


def test_an_hourly_origin_waits_for_an_issue_made_within_the_hour_on_another_clock(tmp_path):
    hours = pd.date_range("2020-01-01", periods=48, freq="h", tz="+01:00")
    record = pd.DataFrame({"flow": np.arange(48.0) + 1}, hours)
    times = [f"2020-01-01T{hour:02}:00Z" for hour in (6, 9, 12)]
    path = csv(pd.DataFrame({"issued": "2020-01-01T05:20Z", "time": times, "flow": [10.0, 13, 19]}), tmp_path)
    found = ahead(path, hours.tz_localize(None)[6:8], "flow", 7, record=record)[:, 0]
    np.testing.assert_array_equal(found, [[np.nan] * 7, [11, 12, 13, 15, 17, 19, np.nan]])


def test_hours_become_whole_days_with_rain_summed(tmp_path):
    times = pd.date_range("2020-01-11 06:00", "2020-01-14 05:00", freq="h")
    path = csv(pd.DataFrame({"issued": times[0], "time": times, "precip": 0.5, "flow": times.day}), tmp_path)
    np.testing.assert_allclose(ahead(path, ISSUED[:1])[0, 0], [12, 12, np.nan])
    np.testing.assert_allclose(ahead(path, ISSUED[:1], "flow (m3/s)")[0, 0], [12, 13, np.nan])


def test_each_river_gets_its_stations_rows(tmp_path):
    path = csv(pd.concat([LONG.assign(station="b", precip=0.0), LONG.assign(station="a")]), tmp_path)
    archives = loaded(path, {"a": RECORD, "b": RECORD, "c": RECORD}).archives
    assert [np.nansum(archives[name].columns["precip (mm)"].values) for name in "abc"] == [VALUES.sum(), 0, 0]


def test_cutting_the_record_cuts_the_archive_and_the_fingerprint_sees_it(tmp_path):
    rivers = loaded(csv(LONG, tmp_path))
    other = loaded(csv(LONG.assign(precip=LONG["precip"] + (LONG["issued"] >= ISSUED[3])), tmp_path))
    assert rivers.fingerprint() != other.fingerprint()
    assert rivers.before(ISSUED[3]).fingerprint() == other.before(ISSUED[3]).fingerprint()
    assert rivers.before(ISSUED[4]).fingerprint() != other.before(ISSUED[4]).fingerprint()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG[["time", "member", "precip"]], "does not say when each forecast was issued"),
        (LONG[["issued", "precip"]], "does not say which time"),
        (LONG.drop(columns="member"), "two values of 'precip' for 2020-01-12.*member or station"),
        (LONG.rename(columns={"precip": "wind"}), "has the columns wind"),
        (LONG.rename(columns={"precip": "flow (mm)"}), "cannot be converted"),
        (LONG.assign(issued=LONG["issued"] - pd.Timedelta(days=99)), "None of the forecasts"),
        (pd.concat([LONG.assign(station="x"), LONG.assign(station="y")]), "data.station=x"),
    ],
)
def test_an_archive_that_cannot_be_used_says_why(table, message, tmp_path):
    with pytest.raises(th.TorchHydroError, match=message):
        loaded(csv(table, tmp_path))


@pytest.mark.parametrize("layout", ["valid time", "lead", "shuffled, with other names"])
def test_an_archive_given_as_a_record_is_not_advised_to_be_averaged(layout, tmp_path):
    with pytest.raises(th.TorchHydroError, match=r"Give it as data\.forecasts") as error:
        th.read_record(csv(LAYOUTS[layout], tmp_path))
    assert "duplicates" not in str(error.value)
