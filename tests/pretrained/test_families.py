"""Pretrained weights behind one interface: a new family needs only itself, and a weights file vouches for itself."""

import json
import logging
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torchhydro as th
from torchhydro.pretrained import catalog
from torchhydro.pretrained.family import Family, Output, Predictor, Requirements

FORECAST = ["predicted", "q05", "q95"]


class Recession(Predictor):
    """Each step keeps a share of the last, give or take a tenth."""

    export_steps = 8

    def forward(self, record, origins, river, future, is_forecast):
        kept = self.network.weight[0] ** torch.arange(1, self.setup.horizon + 1)
        means = (record.target[..., origins, None] * kept)[..., None]

        def quantiles(probabilities, rows):
            return means[..., rows, :, :] * torch.tensor(0.9 + 0.2 * probabilities)

        return Output(means, lambda tuned_share: quantiles)


class Toy(Family):
    name = "toy-1"
    requirements = Requirements(2.0, 2.0, ("flow",), 4, reads_other_inputs=False)

    def network(self, sizes):
        return torch.nn.Linear(1, 1, bias=False)

    def predictor(self, network, setup, rivers):
        return Recession(network, setup)

    def default_horizon(self, step_days):
        return 2

    def fewest_steps(self, step_days):
        return 10


@pytest.fixture
def toy(tmp_path):
    family, network = Toy(), Toy().network({})
    torch.nn.init.constant_(network.weight, 0.5)
    family.shipped = tmp_path / "toy.safetensors"
    catalog.write_weights(catalog.Weights(family.name, family, network, {}, family.requirements), family.shipped)
    # The order decides which family a task goes to, so it has to be put back too.
    shipped = dict(catalog.FAMILIES)
    catalog.FAMILIES.clear()
    catalog.FAMILIES.update({family.name: family, **shipped})
    yield family
    del catalog.FAMILIES[family.name]


def test_a_new_family_for_another_step_forecasts_hindcasts_trains_and_is_saved(toy, river, tmp_path):
    record = river(200, freq="2D")[["flow"]]
    model = th.Forecaster.pretrained()
    outlook = model.outlook(record)
    expected = record["flow"].iloc[-1] * np.outer([0.5, 0.25], [1, 0.91, 1.09])
    np.testing.assert_allclose(outlook.table[FORECAST], expected)
    assert any("toy-1" in note for note in outlook.notes)
    past = model.hindcast(record).query("lead == 1")
    np.testing.assert_allclose(past["predicted"], past["persistence"] / 2)

    trained = th.Forecaster(None, {"pretrained": True, "model.head": "linear", "horizon": 2}).fit(record)
    assert trained.network["pretrained"].network.weight == 0.5
    trained.save(tmp_path / "run", report=False)
    pd.testing.assert_frame_equal(th.Forecaster.load(tmp_path / "run").predict(record), trained.predict(record))


@pytest.mark.parametrize("has_checksum", [True, False])
def test_weights_with_some_bytes_zeroed_are_refused(tmp_path, has_checksum):
    weights, path = catalog.read_weights("rivers-1"), tmp_path / "weights.safetensors"
    if has_checksum:
        catalog.write_weights(weights, path)
    else:
        described = {"name": "mine", "inputs": "1", "network": json.dumps(weights.sizes)}
        safetensors.torch.save_file(weights.network.state_dict(), path, described)
    assert catalog.read_weights(str(path)).requirements == weights.requirements
    content = bytearray(path.read_bytes())
    middle, length = len(content) // 2, 4 if has_checksum else len(content) // 10
    content[middle : middle + length] = bytes(length)
    path.write_bytes(content)
    with pytest.raises(th.TorchHydroError, match="is damaged"):
        th.Forecaster.pretrained(overrides={"pretrained": str(path)})


def test_a_rivers_range_does_not_depend_on_its_neighbours_weather(shipped, morning):
    together = shipped.predict({"ahead": morning(), "none ahead": morning(days=0)})
    alone = shipped.predict(morning(days=0))
    np.testing.assert_allclose(together.query("series == 'none ahead'")[FORECAST], alone[FORECAST])


def test_notes_reach_the_json_whatever_the_loggers_level(shipped, morning, caplog):
    record = morning().rename(columns={"temp": "temp (F)"})
    with caplog.at_level(logging.ERROR, "torchhydro"):
        notes = json.loads(shipped.outlook(record).to_json())["notes"]
    assert "'temp (F)' was converted from F to C." in notes and not caplog.records


def test_forecast_says_that_training_keys_do_nothing(cli, morning):
    morning().to_csv("river.csv")
    outcome = cli("forecast", "river.csv", "training.epochs=3", "data.lags=5", "--json")
    assert "not used: training, data.lags." in json.loads(outcome.out)["notes"][-1] and "not used" in outcome.err


def test_the_network_is_the_module_that_forecasts(morning):
    model, calls = th.Forecaster.pretrained(overrides={"pretrained": "rivers-1"}), []
    model.network.entry.register_forward_hook(lambda *_: calls.append(1))
    model.predict(morning())
    assert calls


def test_an_ensembles_scenarios_are_each_read_as_they_would_be_alone(record):
    inputs = {"data.target": "flow", "data.inputs": ["precip", "release"], "data.known_ahead": True}
    record = record.assign(release=record["flow"].shift(-1).ffill()).head(300)
    model = th.Forecaster(None, inputs | {"horizon": 3, "training": {"epochs": 1, "refit": False}}).fit(record)
    past, ahead = record.iloc[:-3], record.iloc[-3:].assign(flow=np.nan)
    scenarios = [ahead.assign(precip=rain, release=ahead["release"] * more) for rain, more in [(0, 1), (20, 1.5)]]
    alone = [model.predict(pd.concat([past, one]))["predicted"] for one in scenarios]
    mixed = model.predict(pd.concat([past, *(one.assign(member=at) for at, one in enumerate(scenarios))]))
    np.testing.assert_allclose(mixed["predicted"], np.mean(alone, axis=0), rtol=1e-4)
    assert (alone[1] > 1.05 * alone[0]).all()


def test_a_result_keeps_its_own_model_and_can_be_saved_after_pickling(river, tmp_path):
    settings = {"model.head": "persistence", "overwrite": True}
    first = th.train(None, river(120), settings, out=tmp_path / "run")
    pickled = pickle.dumps(first)
    th.train(None, river(120), settings | {"horizon": 2}, out=tmp_path / "run")
    assert first.forecaster.config.horizon == 1
    with pytest.raises(th.TorchHydroError, match="overwritten"):
        first.save(tmp_path / "copy")
    assert th.Forecaster.load(pickle.loads(pickled).save(tmp_path / "copy")).config.horizon == 1
    temporary = pickle.loads(pickle.dumps(th.train(None, river(120), settings)))
    assert (temporary.save(tmp_path / "other") / "report.html").is_file()
