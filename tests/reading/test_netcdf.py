"""NetCDF files that follow the CF conventions, written with the netCDF4 library itself."""

import gzip

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.reading import quantity_of, read_record, read_rivers

netCDF4 = pytest.importorskip("netCDF4")
SINCE = "days since 2020-01-01 00:00:00"
FLOW = [1.0, 2.0, 3.0, 4.0]
DAYS = list(pd.date_range("2020", periods=4))


@pytest.fixture
def write(tmp_path):
    def write(kind="NETCDF4", **variables):
        """Each variable is its dimensions, its values as they are stored, and its attributes."""
        with netCDF4.Dataset(tmp_path / "river.nc", "w", format=kind) as file:
            for name, (dims, values, attrs) in variables.items():
                values = np.array(values)
                for dim, size in zip(dims.split(), values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                variable = file.createVariable(name, values.dtype, dims.split(), fill_value=attrs.get("fill"))
                variable[:] = values
                variable.setncatts({key: value for key, value in attrs.items() if key != "fill"})
        return tmp_path / "river.nc"

    return write


@pytest.mark.parametrize(
    ("start", "stamp"), [(0, 1), (0, 0.5), (0, 0), (9 / 24, 1), (-1 / 24, 0)], ids=["end", "middle", "start", "9", "23"]
)
def test_a_daily_mean_is_dated_by_its_bounds(write, start, stamp):
    starts = np.arange(4.0) + start
    path = write(
        time=("time", starts + stamp, {"units": SINCE, "bounds": "edges"}),
        edges=("time nv", np.column_stack([starts, starts + 1]), {}),
        q=("time", FLOW, {}),
    )
    assert read_record(path).to_dict() == {"q": dict(zip(DAYS, FLOW, strict=True))}


@pytest.mark.parametrize(("calendar", "february"), [("standard", 29), ("noleap", 28)])
def test_a_monthly_mean_stamped_at_its_end_belongs_to_its_month(write, calendar, february):
    edges = np.cumsum([0.0, 31, february, 31, 30])
    path = write(
        time=("time", edges[1:], {"units": SINCE, "bounds": "time_bnds", "calendar": calendar}),
        time_bnds=("time nv", np.column_stack([edges[:-1], edges[1:]]), {}),
        q=("time", FLOW, {}),
    )
    assert list(read_record(path).index) == list(pd.date_range("2020", periods=4, freq="MS"))


@pytest.mark.parametrize(
    ("zone", "name"), [(" +1000", "+10:00"), ("+10:00", "+10:00"), (" -6:00", "-06:00"), (" +0530", "+05:30")]
)
def test_a_zone_in_the_time_units_moves_no_day(write, zone, name):
    daily = read_record(write(time=("time", np.arange(4.0), {"units": SINCE + zone}), q=("time", FLOW, {})))
    assert list(daily.index) == DAYS
    hourly = read_record(write(time=("time", np.arange(4.0) / 24, {"units": SINCE + zone}), q=("time", FLOW, {})))
    assert (hourly.index[0], hourly.attrs["time_zone"]) == (DAYS[0], f"UTC{name}")


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        ([1.0, 2, 77, -5], {"valid_range": [0.0, 50.0]}),
        ([1.0, 2, 77, -5], {"valid_min": 0.0, "valid_max": 50.0}),
        (np.int16([10, 20, 770, -50]), {"scale_factor": 0.1, "valid_range": np.int16([0, 500])}),
        (np.int16([10, 20, 770, -50]), {"scale_factor": 0.1, "valid_range": [0.0, 50.0]}),
    ],
)
def test_values_outside_the_valid_range_are_missing(write, values, attrs):
    record = read_record(write(time=("time", np.arange(4.0), {"units": SINCE}), q=("time", values, attrs)))
    np.testing.assert_allclose(record["q"], [1, 2, np.nan, np.nan])
    assert "2 values outside" in " ".join(record.attrs["notes"])


NAMES = ("station strlen", np.array([list("01"), list("ab")], "S1"), {"cf_role": "timeseries_id"})
RAGGED = {
    "contiguous": {
        "row_size": ("station", np.int32([3, 2]), {"sample_dimension": "obs"}),
        "time": ("obs", [0.0, 1, 2, 1, 2], {"units": SINCE}),
        "q": ("obs", [1.0, 2, 3, 20, 30], {"coordinates": "time"}),
    },
    "indexed": {
        "which": ("obs", np.int32([0, 0, 1, 1, 0]), {"instance_dimension": "station"}),
        "time": ("obs", [0.0, 1, 1, 2, 2], {"units": SINCE}),
        "q": ("obs", [1.0, 2, 20, 30, 3], {}),
    },
    "padded": {
        "time": ("station obs", [[0.0, 1, 2], [1, 2, -9]], {"units": SINCE, "fill": -9.0}),
        "q": ("station obs", [[1.0, 2, 3], [20, 30, -9]], {"fill": -9.0}),
    },
}


@pytest.mark.parametrize("layout", RAGGED)
def test_stations_with_times_of_their_own(write, layout):
    rivers = read_rivers(write(name=NAMES, **RAGGED[layout]), ReadOptions())
    assert {name: reading.frame.to_dict() for name, reading in rivers.items()} == {
        "01": {"q": dict(zip(DAYS[:3], [1, 2, 3], strict=True))},
        "ab": {"q": dict(zip(DAYS[1:3], [20, 30], strict=True))},
    }


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
def test_a_gzipped_file_and_its_standard_names(write, save, kind):
    path = write(
        kind,
        time=("time", np.arange(4.0), {"units": SINCE}),
        a=("time", FLOW, {"standard_name": "air_temperature"}),
        b=("time", FLOW, {"long_name": "river discharge"}),
        b_state=("time", np.int8([0, 1, 0, 0]), {"flag_meanings": "good bad"}),
    )
    [(name, reading)] = read_rivers(save(gzip.compress(path.read_bytes()), "Wisła.nc.gz"), ReadOptions()).items()
    assert (name, reading.frame["b"].tolist()) == ("Wisła", FLOW)
    assert [quantity_of(reading, column) for column in reading.frame] == ["temperature", "flow"]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_that_was_cut_short_is_refused(write, save, kind):
    path = write(kind, time=("time", np.arange(900.0), {"units": SINCE}), q=("time", np.ones(900), {}))
    with pytest.raises(ValueError, match="Download or save it again"):
        read_record(save(path.read_bytes()[:-800], "cut.nc"))
