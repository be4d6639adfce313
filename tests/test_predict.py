import numpy as np
import pytest

from torchhydro import Forecaster, TorchHydroError

LINEAR = {"model.head": "linear", "data.target": "flow", "horizon": 2}


@pytest.fixture(scope="module")
def forecaster(river):
    return Forecaster(None, LINEAR).fit(river())


def test_a_short_gap_at_the_end_is_bridged_with_a_note(forecaster, river, caplog):
    record = river()
    record.iloc[-2:] = np.nan
    assert forecaster.predict(record)["origin"][0] == record.index[-1]
    assert "flow is missing on 2001-05-14" in caplog.text


def test_a_long_gap_is_named_and_the_suggested_origin_works(forecaster, river):
    record = river()
    record.iloc[-5:] = np.nan
    with pytest.raises(TorchHydroError, match=r"lacks 2001-05-10, .*2001-05-14, .*--origin 2001-05-09"):
        forecaster.predict(record)
    assert len(forecaster.predict(record, origin="2001-05-09")) == 2


def test_a_window_of_data_is_enough_and_less_is_refused(forecaster, river):
    window = forecaster.config.model.window
    assert forecaster.predict(river().tail(window)).equals(forecaster.predict(river()))
    with pytest.raises(TorchHydroError, match=f"needs {window} steps of 'flow'.* has {window - 1}"):
        forecaster.predict(river().tail(window - 1))


def test_another_step_is_refused(forecaster, river):
    with pytest.raises(TorchHydroError, match="same step"):
        forecaster.predict(river(freq="h"))


def test_a_weather_forecast_follows_the_last_flow(river):
    record = river()
    forecaster = Forecaster(None, LINEAR | {"data.inputs": ["rain"], "data.known_ahead": True}).fit(record)
    with pytest.raises(TorchHydroError, match="'rain' is missing for 2 steps from 2001-05-15"):
        forecaster.predict(record, strict=True)
    record.loc["2001-05-10":, "flow"] = np.nan
    assert [str(time.date()) for time in forecaster.predict(record)["time"]] == ["2001-05-10", "2001-05-11"]


def test_a_flood_above_the_training_range_is_forecast(river):
    record = river()
    forecaster = Forecaster(None, {"training.epochs": 5}).fit(record)
    record.iloc[-1, 0] = 20 * record["flow"].max()
    assert 0.3 < forecaster.predict(record)["predicted"][0] / record["flow"].iloc[-1] < 2


def test_fitting_and_loading_leave_the_callers_random_numbers_alone(river, tmp_path):
    import torch

    state = torch.get_rng_state()
    Forecaster(None, {"training.epochs": 1}).fit(river()).save(tmp_path / "run")
    Forecaster.load(tmp_path / "run")
    assert torch.equal(torch.get_rng_state(), state)


def test_a_model_fitted_in_memory_never_falls_back_on_the_example(forecaster, river, tmp_path):
    assert forecaster.predict().equals(forecaster.predict(river()))
    forecaster.save(tmp_path / "run", report=False)
    with pytest.raises(TorchHydroError, match="data in memory"):
        Forecaster.load(tmp_path / "run").predict()


def test_a_renamed_column_can_be_named(forecaster, river):
    assert forecaster.predict(river().rename(columns={"flow": "Q"}), target="Q").equals(forecaster.predict(river()))


def test_labelled_units_are_converted(river, tmp_path, caplog):
    header, _, rows = river().to_csv().partition("\n")
    for name, unit in [("first", "m3/s"), ("same", "m^3/s"), ("other", "mm/d")]:
        (tmp_path / f"{name}.csv").write_text(f"{header}\n,{unit},mm\n{rows}")
    forecaster = Forecaster(None, LINEAR).fit(tmp_path / "first.csv")
    assert forecaster.predict(tmp_path / "same.csv").equals(forecaster.predict())
    assert "converted" not in caplog.text
    in_feet = river().assign(flow=river()["flow"] / 0.3048**3).to_csv().partition("\n")[2]
    (tmp_path / "feet.csv").write_text(f"{header}\n,cfs,mm\n{in_feet}")
    converted = forecaster.predict(tmp_path / "feet.csv", strict=True)
    np.testing.assert_allclose(converted["predicted"], forecaster.predict()["predicted"], rtol=1e-6)
    assert "converted from cfs to m3/s" in caplog.text
    with pytest.raises(TorchHydroError, match="is in mm/d, but the model learnt it in m3/s"):
        forecaster.predict(tmp_path / "other.csv", strict=True)


@pytest.fixture(scope="module")
def berlin(river):
    """Hourly, across the change to summer time, written with offsets."""
    record = river(1500, freq="h", start="2020-02-15")
    return record.set_axis(record.index.tz_localize("UTC").tz_convert("Europe/Berlin"))


def test_a_summer_download_is_read_on_the_clock_of_the_training_file(berlin, tmp_path):
    berlin.to_csv(tmp_path / "all.csv")
    berlin.tail(100).to_csv(tmp_path / "latest.csv")
    Forecaster(None, LINEAR).fit(tmp_path / "all.csv").save(tmp_path / "run")
    forecaster = Forecaster.load(tmp_path / "run")
    assert forecaster.predict(tmp_path / "latest.csv").equals(forecaster.predict(tmp_path / "all.csv"))
    for origin in ("2020-04-10T12:00+02:00", "2020-04-10T10:00Z", "2020-04-10T11:00"):
        assert str(forecaster.predict(origin=origin)["origin"][0]) == "2020-04-10 11:00:00"


def test_an_origin_with_a_zone_is_refused_for_a_record_without_one(river):
    record = river(freq="h")
    with pytest.raises(TorchHydroError, match="without an offset"):
        Forecaster(None, LINEAR).fit(record).predict(record, origin="2000-01-15T12:00+02:00")


def test_an_origin_between_steps_is_told_the_step_before(forecaster, river):
    with pytest.raises(TorchHydroError, match=r"such as 2001-03-02\."):
        forecaster.predict(river(), origin="2001-03-02T18:00")


def test_a_flood_level_must_be_a_number(forecaster, river):
    with pytest.raises(TorchHydroError, match="finite number"):
        forecaster.predict(river(), above="2,000")


def test_a_negative_among_the_latest_flows_is_pointed_out(forecaster, river, caplog):
    record = river()
    record.iloc[-1, 0] = -1
    forecaster.predict(record)
    assert "data.missing=[-1]" in caplog.text


@pytest.mark.parametrize(
    ("name", "rows", "kind"), [("flow", 1, "flow"), ("flow", 50, "stage"), ("x", 1, "stage"), ("level", 1, "stage")]
)
def test_a_stray_negative_does_not_turn_flow_into_stage(river, caplog, name, rows, kind):
    record = river().rename(columns={"flow": name})
    record.iloc[100 : 100 + rows, 0] = -0.01 * np.arange(1, rows + 1)
    assert Forecaster(None, LINEAR | {"data.target": name}).fit(record).config.data.kind == kind
    assert ("data.kind" in caplog.text) == (name != "level")


def test_naming_the_default_wavelet_changes_nothing(forecaster, river):
    named = Forecaster(None, LINEAR | {"model.layers.0.wavelet": "haar"}).fit(river())
    assert named.predict(river()).equals(forecaster.predict(river()))


def test_hindcast_can_be_told_which_river_a_record_is(river):
    records = {"a": river(seed=1), "b": river(seed=2)}
    pooled = Forecaster(None, LINEAR).fit(records)
    assert pooled.hindcast(records["b"], series="b").equals(pooled.hindcast({"b": records["b"]}))
