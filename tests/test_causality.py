"""Conformance: whatever a config can name is causal, reloads, and predicts what it was scored on."""

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, registry

QUICK = {"training.epochs": 2, "split.validation": "2000-07-01", "split.test": "2000-09-01", "horizon": 2}
SMALL = {
    "ssa": {"window": 8, "rank": 3},
    "learnable_ssa": {"window": 8, "rank": 3},
    "vmd": {"modes": 2, "sweeps": 10},
    "emd": {"modes": 2},
    "eemd": {"modes": 2, "trials": 3},
}
MODELS = {
    **{
        name: {"model.layers": [{"type": name, **SMALL.get(name, {})}], "model.head": "linear", "model.window": 32}
        for name in registry.LAYERS
    },
    **{name: {"model.head": name} for name in registry.HEADS},
    "pretrained": {},
    "each": {"model.layers": [{"type": "dwt", "levels": 2}], "model.combine": "each", "model.head": "linear"},
    "each-mlp": {"model.layers": [{"type": "modwt", "wavelet": "d4", "levels": 2}], "model.combine": "each"},
    "wes1": {"model.layers": [{"type": "dwt", "levels": 2}], "model.merge_details": True, "model.head": "ets"},
    "chosen": {"model.combine": "sum", "model.select": "mi", "data.lags": "pacf", "model.head": "linear"},
}
GAP = slice("2000-10-10", "2000-10-11")
FORECAST = ["predicted", "q05", "q95"]


@pytest.fixture(scope="module")
def record(river):
    record = river(days=340)
    record.loc["2000-03-05":"2000-03-12"] = np.nan
    record.loc[GAP] = np.nan
    return record


def rewritten_after(record, date):
    other = record.copy()
    later = other.index > date
    other[later] = other[later] * np.random.default_rng(1).uniform(2, 50, (later.sum(), 2)) + 100
    return other


def forecasts_up_to(forecaster, record, date):
    table = forecaster.hindcast(record)
    return table.loc[table["origin"] <= date, ["origin", "lead", *FORECAST]].reset_index(drop=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_causal_and_predicts_what_it_was_scored_on(name, record, tmp_path):
    settings = QUICK | MODELS[name] | {"data.target": "flow", "data.inputs": ["rain"]}
    forecaster = Forecaster(None, settings).fit(record)

    # Fitted again with all of the test period rewritten, then shown records that are rewritten from later on.
    refitted = Forecaster(None, settings).fit(rewritten_after(record, "2000-08-31"))
    for date in ["2000-08-31", "2000-10-10", "2000-10-11", "2000-10-12", "2000-11-20"]:
        expected = forecasts_up_to(forecaster, record, date)
        assert len(expected)
        pd.testing.assert_frame_equal(
            forecasts_up_to(refitted, rewritten_after(record, date), date), expected, check_exact=True
        )

    forecaster.save(tmp_path / "run")
    loaded = Forecaster.load(tmp_path / "run")
    scored = forecaster.hindcast(record).set_index("origin")
    for date in ["2000-10-11", "2000-11-20"]:
        np.testing.assert_allclose(loaded.predict(record[:date])[FORECAST], scored.loc[date, FORECAST], rtol=1e-5)


def test_the_check_catches_the_whole_series_protocol(record):
    settings = QUICK | MODELS["modwt_mra"] | {"protocol": "whole_series", "data.target": "flow"}
    forecaster = Forecaster(None, settings).fit(record)
    before = forecasts_up_to(forecaster, record, "2000-11-20")
    after = forecasts_up_to(forecaster, rewritten_after(record, "2000-11-20"), "2000-11-20")
    assert not np.allclose(before["predicted"], after["predicted"], rtol=0.01)


def test_an_input_known_ahead_is_read_up_to_the_horizon_and_no_further(record):
    inputs = [{"name": "rain", "known_ahead": True}]
    forecaster = Forecaster(None, QUICK | {"model.head": "linear", "data.inputs": inputs}).fit(record)

    def forecast(changed_day):
        other = record.copy()
        other.loc[changed_day, "rain"] += 30
        return forecaster.predict(other, origin="2000-11-20")["predicted"].to_numpy()

    assert np.array_equal(forecast("2000-11-23"), forecast("2000-11-30"))
    assert forecast("2000-11-21")[1] > forecast("2000-11-30")[1] + 5


def test_white_noise_cannot_be_forecast():
    noise = pd.DataFrame({"stage": np.random.default_rng(0).normal(size=1500)}, pd.date_range("2000", periods=1500))
    table = Forecaster(None, {"training.epochs": 5}).fit(noise).hindcast(noise)
    assert np.mean((table["predicted"] - table["observed"]) ** 2) > 0.97 * table["observed"].var()
