"""The default of `train`: the shipped model adapted to a river."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from torchhydro import Forecaster, TorchHydroError
from torchhydro.config import load_config
from torchhydro.data.loading import load_rivers
from torchhydro.model.config_defaults import resolve
from torchhydro.model.members.reference_blend import ReferenceBlend
from torchhydro.model.prediction import Prediction
from torchhydro.pretrained.catalog import FAMILIES

FORECAST = ["predicted", "q05", "q95"]
QUICK = {"training.epochs": 2, "training.refit": False}


def error(table):
    return ((table["predicted"] - table["observed"]) ** 2).mean()


@pytest.mark.parametrize(
    ("settings", "adapts"),
    [
        ({}, True),
        ({"horizon": 10, "training.epochs": 3}, True),
        ({"model.head": "linear", "pretrained": True}, True),
        ({"model.head": "mlp"}, False),
        ({"pretrained": False}, False),
        ({"horizon": 241}, False),
        ({"data.kind": "stage"}, True),
        ({"data.resample": "monthly"}, True),
        ({"protocol": "whole_series"}, False),
    ],
)
def test_when_it_is_the_default(record, settings, adapts):
    config = load_config(None, settings)
    rivers = load_rivers(config.data, record)
    resolved = resolve(config, rivers)
    assert resolved.pretrained is adapts
    assert resolve(resolved, rivers) == resolved


def test_asking_for_it_where_it_cannot_serve_is_refused(record):
    with pytest.raises(TorchHydroError, match=r"up to 10 days ahead\. Set pretrained=false"):
        Forecaster(None, {"pretrained": "rivers-1", "horizon": 11}).fit(record)
    with pytest.raises(TorchHydroError, match=r"not among data\.inputs"):
        Forecaster(None, {"data.rain": "precip"}).fit(record)


def test_it_beats_the_shipped_model_and_one_trained_from_nothing(adapted, record):
    alone = Forecaster(adapted.config, {"pretrained": False}).fit(record)
    shipped = Forecaster.pretrained(overrides={"horizon": 3, "data.known_ahead": True})
    assert error(adapted.hindcast(record)) < min(error(alone.hindcast(record)), error(shipped.hindcast(record)))


def test_it_takes_in_a_gauge_that_pretraining_never_saw(record):
    gauged = record[["flow"]].assign(upstream=record["flow"].shift(-1) / 3).dropna()
    told, untold = (Forecaster(None, {"data.target": "flow", "data.inputs": names}) for names in (["upstream"], []))
    assert error(told.fit(gauged).hindcast(gauged)) < 0.2 * error(untold.fit(gauged).hindcast(gauged))


def test_intervals_widen_after_a_run_of_misses(adapted, record):
    noisy = record.copy()
    noisy.iloc[-400:-100, 0] *= np.random.default_rng(0).lognormal(0, 0.1, 300)
    # Long enough ago that only the errors remember it.
    calm, shaken = (adapted.hindcast(one, start=record.index[-30]) for one in (record, noisy))
    assert ((shaken["q95"] - shaken["q05"]) / (calm["q95"] - calm["q05"]))[calm["lead"] == 1].median() > 1.1


def test_a_run_keeps_its_own_weights(adapted, morning, tmp_path, monkeypatch):
    adapted.save(tmp_path / "run")
    monkeypatch.setattr(FAMILIES["rivers-1"], "shipped", tmp_path / "nowhere")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "run").predict(morning()), adapted.predict(morning()))


def test_five_days_of_weather_give_the_first_leads(adapted, morning):
    short, whole = adapted.predict(morning(days=2)), adapted.predict(morning(days=3))
    np.testing.assert_allclose(short[FORECAST], whole[FORECAST][:2], rtol=1e-5)


def test_fitting_the_pretrained_forecaster_keeps_its_weather(record):
    fitted = Forecaster.pretrained(overrides=QUICK).fit(record.head(300))
    assert [entry.name for entry in fitted.config.data.inputs] == ["precip", "temp"]
    assert fitted.config.pretrained is True and fitted.config.horizon == 7


def test_pooled_rivers_adapt_together_and_can_be_fine_tuned(basin, tmp_path):
    rivers = {name: basin(400, seed)[["flow"]] * size for seed, (name, size) in enumerate({"a": 1, "b": 1e3}.items())}
    pooled = Forecaster(None, QUICK).fit(rivers)
    for _, table in pooled.hindcast(rivers).groupby("series"):
        assert error(table) < error(table.assign(predicted=table["persistence"]))
    pooled.save(tmp_path / "pooled")
    tuned = Forecaster(None, QUICK | {"training.start_from": tmp_path / "pooled"}).fit({"c": basin(400, 5)})
    assert tuned.config.pretrained is True


@pytest.mark.slow
def test_its_export_gives_the_forecasts_of_predict(cli, record):
    record = record.assign(upstream=record["flow"].shift(-1).ffill(), release=record["temp"].abs())
    record.iloc[[500, 501, 780], :2] = np.nan
    record.iloc[850, 0] = 4 * record["flow"].max()
    inputs = [{"name": name, "known_ahead": name != "upstream"} for name in ("precip", "temp", "upstream", "release")]
    forecaster = Forecaster(
        None, QUICK | {"data.target": "flow", "data.inputs": inputs, "horizon": 2, "pretrained": "rivers-1"}
    ).fit(record)
    forecaster.save("run")
    assert cli("export", "run").code == 0
    files = {"inputs.json": ""}
    program = torch.export.load("run/model.pt2", extra_files=files).module()
    described = json.loads(files["inputs.json"])
    for row, steps in [(850, described["steps"]), (300, 303)]:
        columns = [record[one["name"]].iloc[: row + 1 + one["ahead"]].to_numpy() for one in described["columns"]]
        values = np.stack([np.append(np.full(2, np.nan), column)[-steps:] for column in columns])
        answer = program(torch.tensor(values)[None], day_of_year=torch.tensor([record.index[row].day_of_year]))
        expected = forecaster.predict(record, origin=record.index[row])
        for name in FORECAST:
            np.testing.assert_allclose(answer[name][0], expected[name], rtol=1e-4)


def test_fitting_keeps_the_weather_ahead_that_the_record_has(morning):
    fitted = Forecaster.pretrained(overrides=QUICK).fit(morning(300))
    assert all(entry.known_ahead for entry in fitted.config.data.inputs)
    assert len(fitted.predict(morning(300))) == 7


def test_the_model_trained_from_nothing_cannot_run_away_with_the_forecast(adapted, record, morning, monkeypatch):
    monkeypatch.setattr(ReferenceBlend, "predict", lambda self, origins: Prediction(np.full((1, 3), 1e9)))
    assert adapted.predict(morning())["predicted"].max() < record["flow"].max()
