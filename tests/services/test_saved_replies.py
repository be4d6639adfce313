import json

import fewsxml
import numpy as np
import pandas as pd
import pytest

import torchhydro as th
from tests.services.pretend import GUID, HOUR, USGS, flow, rain

DAYS = pd.date_range("2024-05-10", "2024-05-19")
USGS_QUERY = {"monitoring_location_id": f"USGS-{USGS}", "time_series_id": "mean", "time": "2024-05-10/2024-05-19"}
EA_PATH = f"/environment.data.gov.uk/hydrology/id/measures/{GUID}-flow-m-86400-m3s-qualified/readings"
HUBEAU_QUERY = {"date_debut_obs_elab": "2024-05-10", "date_fin_obs_elab": "2024-05-19", "grandeur_hydro_elab": "QmnJ"}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="reply.txt"):
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8-sig")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("path", "query", "middle"),
    [
        ("/api.waterdata.usgs.gov/ogcapi/v1/collections/daily/items", USGS_QUERY, 17),
        (EA_PATH, {"mineq-date": "2024-05-10", "maxeq-date": "2024-05-19"}, 21),
        ("/hubeau.eaufrance.fr/api/v2/hydrometrie/obs_elab", HUBEAU_QUERY, 12),
    ],
)
def test_daily_replies(path, query, middle, services, saved):
    record = th.read_record(saved(services.answer(path, query)[1]))
    assert record.index.equals(DAYS)
    np.testing.assert_allclose(record.iloc[:, 0], flow(DAYS + middle * HOUR))


def test_hubeau_rows_of_a_site_count_once_and_a_lone_page_is_noted(services, saved):
    services.page_size = 4
    _, page = services.hubeau("obs_elab", HUBEAU_QUERY)
    page["data"] += [row | {"code_station": None} for row in page["data"]]
    record = th.read_record(saved(page))
    assert len(record) == 4 and record.attrs["units"] == {"flow": "m3/s"} and "one page" in record.attrs["notes"][0]


def test_the_old_usgs_layout_geomet_and_nwps(services, saved):
    values = [
        {"value": value, "dateTime": f"2024-05-1{at}T00:00:00.000"} for at, value in enumerate(["4", "-999999", "6"])
    ]
    series = {"name": "USGS:1:00060:00003", "variable": {"unit": {"unitCode": "ft3/s"}}, "values": [{"value": values}]}
    np.testing.assert_array_equal(th.read_record(saved({"value": {"timeSeries": [series]}}))["flow"], [4, np.nan, 6])
    days = [{"DATE": f"2024-05-1{at}", "DISCHARGE": float(np.float32(at + 0.1)), "LEVEL": None} for at in (2, 1, 0)]
    assert list(th.read_record(saved({"features": [{"properties": day} for day in days]}))["flow"]) == [0.1, 1.1, 2.1]
    record = th.read_record(saved(services.nwps("nwps/v1/gauges/MADV2/stageflow/forecast", {})[1]))
    np.testing.assert_allclose(record["flow"], [*flow(record.index)[:-1], np.nan])
    assert record.attrs["units"] == {"stage": "ft", "flow": "ft3/s"}


@pytest.mark.parametrize("as_csv", [False, True])
def test_member_columns_are_an_ensemble_after_the_record(as_csv, services, saved, read, tmp_path):
    query = {"latitude": "50", "forecast_days": 3, "timezone": "GMT"}
    _, reply = services.open_meteo("ensemble-api.open-meteo.com", "v1/ensemble", query)
    reply["hourly"] = {name: values for name, values in reply["hourly"].items() if name[-2:] < "03" or "_m" not in name}
    weather = saved(pd.DataFrame(reply["hourly"]).to_csv(index=False) if as_csv else reply)
    pd.DataFrame({"flow": flow(DAYS), "precipitation": 2.5}, DAYS.rename("date")).to_csv(tmp_path / "river.csv")
    reading = read([tmp_path / "river.csv", weather], is_next=True)
    members = reading.ensemble.columns["precipitation"]
    assert (
        list(reading.frame) == ["flow", "precipitation", "temperature_2m"]
        and (members[:"2024-05-19"] == 2.5).all().all()
    )
    total = rain(pd.date_range("2024-05-21", periods=24, freq="h"), 50).sum()
    np.testing.assert_allclose(members.loc["2024-05-21"], total + np.array([0, 0.24, 0.48]))
    assert read(weather, is_next=True, inputs=["precipitation_member01"]).ensemble is None


def pi(*series, zone="<timeZone>1.0</timeZone>"):
    return f'<TimeSeries xmlns="http://www.wldelft.nl/fews/PI" version="1.5">{zone}{"".join(series)}</TimeSeries>'


def pi_series(parameter, kind, hours, values, extra="", location="A"):
    times = pd.date_range("2024-05-11", periods=len(values), freq=f"{hours}h")
    events = "".join(
        f'<event date="{time:%Y-%m-%d}" time="{time:%H:%M:%S}" value="{value}" flag="{6 * (value == 66)}"/>'
        for time, value in zip(times, values, strict=True)
    )
    return (
        f"<series><header><type>{kind}</type><locationId>{location}</locationId><parameterId>{parameter}</parameterId>"
        f'{extra}<timeStep unit="hour" multiplier="{hours}"/><missVal>-5.0</missVal></header>{events}</series>'
    )


def test_pi_xml(saved, read):
    hours = read(saved(pi(pi_series("H.obs", "instantaneous", 1, [1, -5, 66, 4]))))
    np.testing.assert_array_equal(hours.frame["H.obs"], [1, np.nan, np.nan, 4])
    assert hours.utc_offset == HOUR and hours.quantities == {"H.obs": "stage"}
    members = [
        pi_series("P.fc", "accumulative", 24, [0, 0, 0, at], f"<ensembleMemberIndex>{at}</ensembleMemberIndex>")
        for at in (3, 5)
    ]
    days = read(saved(pi(pi_series("Q.obs", "mean", 24, [7, 8, 9]), *members)), is_next=True)
    assert days.frame.index.equals(DAYS[:4]) and list(days.ensemble.columns["P.fc"].iloc[-1]) == [3, 5]
    two = saved(pi(*(pi_series("Q", "instantaneous", 6, [at, 2, 3], location=name) for at, name in enumerate("AB"))))
    assert list(th.read_record(two, station="B")["Q"]) == [1, 2, 3]


@pytest.mark.parametrize(("kind", "first"), [("AverageSucc", "2024-05-11"), ("AveragePrec", "2024-05-10")])
def test_waterml(kind, first, saved):
    points = "".join(
        f"<point><MeasurementTVP><time>2024-05-1{at}T00:00:00+10:00</time><value>{value}</value></MeasurementTVP></point>"
        for at, value in enumerate(["1.5", "", "3.5"], 1)
    )
    record = th.read_record(
        saved(
            '<?xml version="1.0"?><Collection xmlns="http://www.opengis.net/waterml/2.0" '
            'xmlns:om="http://www.opengis.net/om/2.0" xmlns:x="http://www.w3.org/1999/xlink"><observationMember>'
            '<om:OM_Observation><om:observedProperty x:title="Discharge"/><om:result><MeasurementTimeseries>'
            '<defaultPointMetadata><DefaultTVPMeasurementMetadata><uom code="cumec"/>'
            f'<interpolationType x:href="http://www.opengis.net/def/waterml/2.0/interpolationType/{kind}"/>'
            f"</DefaultTVPMeasurementMetadata></defaultPointMetadata><point><MeasurementTVP/></point>{points}"
            "</MeasurementTimeseries></om:result></om:OM_Observation></observationMember></Collection>"
        )
    )
    np.testing.assert_array_equal(record["Discharge"], [1.5, np.nan, 3.5])
    assert record.index[0] == pd.Timestamp(first) and record.attrs["units"] == {"Discharge": "cumec"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"features": [{"prop', "cannot be read as JSON"),
        ({"name": "a"}, "is JSON, but not a series"),
        ({"error": True, "reason": "Latitude must be in range"}, "Latitude must be in range"),
        ({"api_version": "2", "data": []}, "holds no values"),
        ({"hourly_units": {}, "hourly": {"time": ["2024-01-01T00:00"], "rain": [None]}}, "holds no values"),
        (pi(pi_series("Q", "mean", 1, [1, 2, 3]))[:-30], "cannot be read as XML"),
        (pi(pi_series("Q", "mean", 1, [-5])), "holds no values"),
        ('<?xml version="1.0"?><a/>', "neither PI-XML"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]>' + pi(), "neither PI-XML"),
    ],
)
def test_files_that_hold_no_series(content, message, saved):
    with pytest.raises(th.TorchHydroError, match=message):
        th.read_record(saved(content))


@pytest.mark.parametrize(("flag", "value"), [(5, 66), (9, np.nan), (10, np.nan), (14, 66), (33, 66)])
def test_only_the_flags_that_fews_calls_unreliable_hide_a_value(flag, value, saved):
    content = pi(pi_series("H.obs", "instantaneous", 1, [1, 66, 3])).replace('flag="6"', f'flag="{flag}"')
    np.testing.assert_array_equal(th.read_record(saved(content))["H.obs"], [1, value, 3])


@pytest.mark.parametrize(("zone", "stamp"), [(1, "00:00:00"), (0, "09:00:00"), (0, "23:00:00")])
def test_days_from_fews_go_back_at_the_same_time_of_day(zone, stamp, saved, cli, tmp_path):
    values = flow(pd.date_range("2024", periods=200))
    content = pi(pi_series("Q.obs", "mean", 24, values), zone=f"<timeZone>{zone}</timeZone>")
    assert cli("forecast", str(saved(content.replace("00:00:00", stamp))), "--out", "next.xml").code == 0
    written = fewsxml.read(str(tmp_path / "next.xml"))
    first = written.series[0].event[0]
    in_utc = pd.Timestamp(f"{first.date} {first.time}") - (written.timeZone or 0) * HOUR
    assert in_utc == pd.Timestamp(f"2024-05-11 {stamp}") + (200 * 24 - zone) * HOUR
