"""Files of different steps and clocks, joined: rain is summed, and no unfinished day passes for a whole one."""

import json

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster
from torchhydro.config.data import DataConfig
from torchhydro.errors import TorchHydroError
from torchhydro.model.checkpoint import _checksum
from torchhydro.reading import read_record, read_rivers
from torchhydro.reading.values.rain import behaves_like_rain, rain_of_running_total

DAYS = pd.date_range("2024-01-01", periods=60, unit="us", name="date")
HOURS = pd.date_range("2024-01-01", periods=60 * 24, freq="h", unit="us", name="date")
GAUGE = pd.DataFrame({"flow": np.arange(60.0) + 1}, DAYS)
_random = np.random.default_rng(0)
RAIN = pd.Series((_random.exponential(2, len(HOURS)) * (_random.random(len(HOURS)) < 0.1)).round(1), HOURS)
DAILY_RAIN = RAIN.resample("D").sum()
AVERAGED = {"step": "D", "off_step": "mean"}
PLACE = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n1.5,2.5,9.0,{},Any/Where,X\n\n"
close = np.testing.assert_allclose


@pytest.mark.parametrize("options", [{}, AVERAGED], ids=["unasked", "data.step"])
@pytest.mark.parametrize("name", ["precipitation (mm)", "snowfall (cm)", "Niederschlag", "gauge 7"])
def test_amounts_are_summed_and_the_rest_is_averaged(name, options):
    hourly = pd.DataFrame({name: RAIN, "rain (mm/h)": RAIN, "temp": HOURS.hour, "tmax": HOURS.hour})
    record = read_record([GAUGE, hourly], **options)
    close(record[name], DAILY_RAIN)
    close(record["rain (mm/h)"], DAILY_RAIN / 24)
    assert record.iloc[0][["flow", "temp", "tmax"]].tolist() == [1, 11.5, 23]
    assert "summed" in " ".join(record.attrs["notes"])


@pytest.mark.parametrize("options", [{}, AVERAGED], ids=["unasked", "data.step"])
@pytest.mark.parametrize("hours_today", [1, 2, 23])
def test_an_unfinished_day_is_dropped(options, hours_today):
    gauge = pd.DataFrame({"flow": 2.0}, HOURS[: 48 + hours_today])
    record = read_record([gauge, DAILY_RAIN.to_frame("rain")], **options)
    assert record["flow"].dropna().to_dict() == {DAYS[0]: 2, DAYS[1]: 2}


def test_irregular_rows_are_summed_too_and_their_unfinished_day_dropped():
    minutes = np.sort(_random.choice(np.arange(3 * 1440 + 300), 150, replace=False))
    tips = pd.DataFrame({"rain": 0.2, "flow": 3.0}, DAYS[0] + pd.to_timedelta(minutes, "min"))
    record = read_record(tips, **AVERAGED)
    close(record["rain"], 0.2 * np.bincount(minutes // 1440)[:3])
    assert record["flow"].tolist() == [3, 3, 3]


def test_a_plain_mean_averages_rain_too_and_keeps_the_last_day():
    record = read_record(RAIN[:-5].to_frame("rain"), step="D", off_step="plain_mean")
    close(record["rain"], RAIN[:-5].resample("D").mean())


def test_a_day_that_lacks_hours_is_made_up_or_missing():
    rain = pd.Series(1.0, HOURS).drop(HOURS[[3, 4, *range(30, 40)]])
    close(read_record([GAUGE, rain.to_frame("rain")])["rain"][:3], [24, np.nan, 24])


def test_a_step_under_a_day_is_dated_by_its_end():
    quarters = pd.DataFrame({"flow": np.arange(13.0)}, pd.date_range("2024", periods=13, freq="15min"))
    close(read_record([quarters, RAIN[:4].to_frame("rain")])["flow"], [np.nan, 2.5, 6.5, 10.5])


@pytest.mark.parametrize(("step", "periods"), [("MS", 2), ("7D", 8), ("SMS-16", 4)])
def test_rain_joins_a_record_of_any_longer_step(step, periods):
    flow = pd.DataFrame({"flow": 1.0}, pd.date_range("2024", periods=12, freq=step))
    totals = DAILY_RAIN.groupby(flow.index.searchsorted(DAYS, "right")).sum()[:periods]
    close(read_record([flow, RAIN.to_frame("rain")])["rain"].dropna(), totals)


def test_steps_that_do_not_fit_are_refused_with_keys_that_work():
    files = [pd.DataFrame({name: 1.0}, pd.date_range("2024", "2024-01-04", freq=step)) for name, step in
             (("flow", "10min"), ("rain", "15min"))]  # fmt: skip
    with pytest.raises(TorchHydroError, match=r"data\.step=D data\.off_step=mean"):
        read_record(files)
    assert read_record(files, **AVERAGED).to_numpy().tolist() == [[1, 96]] * 3


@pytest.mark.parametrize(("step", "start"), [("15min", "00:00"), ("h", "00:00"), ("10min", "00:05")])
def test_with_data_resample_each_file_goes_straight_to_days(step, start):
    flow = pd.DataFrame({"flow": np.repeat([1.0, 2, 3], 144)}, pd.date_range("2024", periods=432, freq="10min"))
    rain = pd.DataFrame({"rain": 1.0}, pd.date_range(f"2024-01-01 {start}", "2024-01-04 01:00", freq=step))
    [reading] = read_rivers([flow, rain], DataConfig(resample="daily")).values()
    assert reading.frame.to_numpy().tolist() == [[day, pd.Timedelta("1D") / rain.index.freq] for day in (1, 2, 3)]


def test_the_flow_follows_data_aggregate_and_a_named_rain_is_summed():
    hourly = pd.DataFrame({"flow": HOURS.hour, "u": 1.0}, HOURS)
    data = DataConfig(resample="daily", aggregate="max", rain="u")
    [reading] = read_rivers([hourly, pd.DataFrame({"temp": 5.0}, DAYS)], data).values()
    assert reading.frame.iloc[0].tolist() == [23, 24, 5]


def test_a_forecast_carries_the_weather_on_but_a_second_gauge_stays_apart():
    past, ahead = (pd.DataFrame({"rain": value}, days) for value, days in ((1.0, DAYS[:50]), (2.0, DAYS[47:])))
    for files in ([past, ahead], [ahead, past]):
        assert read_record([GAUGE, *files])["rain"].tolist() == [1] * 50 + [2] * 10
    assert len(read_record([past, pd.DataFrame({"rain": 2.0}, DAYS)]).columns) == 2


def test_two_spellings_of_a_unit_are_one_series(save):
    old = save("date,Q\n,m3/s\n2024-01-01,1\n2024-01-02,2\n", "old.csv")
    new = save("date,Q\n,m³/s\n2024-01-03,3\n2024-01-04,4\n", "new.csv")
    assert read_record([old, new]).to_dict("list") == {"Q": [1, 2, 3, 4]}


@pytest.mark.parametrize(
    ("title", "hours"),
    [
        (PLACE.format(32400), 9),
        (PLACE.format(-18000), -5),
        (PLACE.format(19800), 5.5),
        (PLACE.format('"32,400"').upper(), 9),
        (PLACE.format("-3600.0").replace("9.0", ""), -1),
        ("Time zone: Europe/Berlin\n", 1),
        ("Zeitzone: MEZ\n", 1),
        ("UTC offset: -03:00\n", -3),
    ],
)
def test_the_zone_above_a_table_puts_it_on_the_gauges_clock(save, title, hours):
    local = RAIN[:72].rename("rain").shift(freq=pd.Timedelta(hours=hours))
    record = read_record([pd.DataFrame({"flow": 1.0}, HOURS[:72].tz_localize("UTC")), save(title + local.to_csv())])
    assert record["rain"].to_dict() == RAIN[:72].to_dict()
    assert record.attrs["time_zone"] == "UTC+00:00"


def test_a_gauge_in_utc_is_averaged_over_the_local_days_of_the_weather(save):
    gauge = pd.DataFrame({"flow": np.repeat(np.arange(60.0), 24)}, HOURS.tz_localize("Etc/GMT+5").tz_convert("UTC"))
    record = read_record([gauge, save(PLACE.format(-18000) + DAILY_RAIN.rename("rain").to_csv())])
    assert record["flow"].tolist() == list(range(60))


def test_the_current_weather_is_skipped_and_every_block_has_the_zone(read):
    current = "time,temp (°C)\n2024-01-02T09:15,11.0\n\n"
    hourly = RAIN[:48].rename_axis("time").rename("rain (mm)").to_csv()
    record = read(PLACE.format(3600) + current + hourly)
    assert record.to_dict("list") == {"rain (mm)": RAIN[:48].tolist()}
    assert record.attrs["time_zone"] == "UTC+01:00"
    daily = DAILY_RAIN[:2].rename_axis("time").rename("rain_sum (mm)").to_csv()
    both = read(f"{PLACE.format(3600)}{current}{hourly}\n{daily}")
    close(both["rain (mm)"], both["rain_sum (mm)"])


@pytest.mark.parametrize(
    "total",
    [
        RAIN.groupby(HOURS.date).cumsum(),
        RAIN.groupby(HOURS.date).cumsum().shift(freq="h").reindex(HOURS.append(HOURS[-1:].shift(1, "h"))),
        RAIN.groupby((HOURS - pd.Timedelta(hours=9)).date).cumsum(),
        RAIN.groupby(HOURS.month).cumsum(),
        RAIN.cumsum() + 300,
    ],
    ids=["from midnight", "until midnight", "from nine", "monthly", "never reset"],
)
def test_a_running_total_is_not_summed_again(total):
    record = read_record([GAUGE, total.to_frame("rain")])
    close(record["rain"][1:-1], DAILY_RAIN[1:-1], atol=1e-9)
    assert "running total" in " ".join(record.attrs["notes"])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("step", ["h", "6h", "12h", "D"])
def test_ordinary_rain_is_no_running_total(seed, step):
    rain = pd.Series(np.random.default_rng(seed).permutation(RAIN), HOURS)
    spread_over_the_day = rain.groupby(HOURS.date).transform("mean")
    afternoon_showers = spread_over_the_day * np.isin(HOURS.hour, [14, 15, 16])
    for series in (rain, spread_over_the_day, afternoon_showers):
        assert rain_of_running_total(series.resample(step).sum()) is None


def test_a_river_that_runs_dry_does_not_behave_like_rain():
    flow = RAIN.ewm(halflife=400, adjust=False).mean().pipe(lambda stored: stored - stored.median()).clip(lower=0)
    assert (flow == 0).mean() > 0.2
    assert behaves_like_rain(RAIN)
    assert not behaves_like_rain(flow)


def test_a_run_of_format_3_goes_on_averaging_the_rain_that_it_learnt_so(tmp_path):
    record = pd.DataFrame({"flow": RAIN.ewm(halflife=24).mean() + 1, "rain": RAIN})
    settings = {"data.step": "2h", "data.off_step": "plain_mean", "data.inputs": ["rain"], "model.head": "linear"}
    model = Forecaster(None, settings).fit(record)
    model.save(tmp_path / "run")
    description = json.loads((path := tmp_path / "run/model.json").read_text(encoding="utf-8"))
    description["format"], description["config"]["data"]["off_step"] = 3, "mean"
    path.write_text(json.dumps(description | {"checksum": _checksum(description)}), encoding="utf-8")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "run").predict(record), model.predict(record))
