import pickle

import pytest
import torch
from torch import nn

import torchhydro as th
from torchhydro.config import load_config
from torchhydro.layers import MODWT, Layer
from torchhydro.testing import check_head, check_layer

LINEAR = {"model.head": "linear", "model.window": 16, "data.lags": 2}


class Smoother(Layer):
    """Its weights are float32, and it cannot take a bare `(time,)`."""

    def __init__(self, taps=3, activation=nn.Identity):
        super().__init__()
        self.names, self.lookback = ["rest", "smooth"], taps - 1
        self.filter = nn.Conv1d(1, 1, taps, padding=taps - 1)

    def forward(self, x):
        smooth = self.filter(x[:, None])[:, 0, : x.shape[1]]
        return torch.stack([x - smooth, smooth], dim=1)


class Normalized(nn.Module):
    def __init__(self, features, outputs):
        super().__init__()
        self.norm, self.linear = nn.BatchNorm1d(features), nn.Linear(features, outputs)

    def forward(self, x):
        return self.linear(self.norm(x))


def layer_of(forward, **attributes):
    return type("Mine", (nn.Module,), {"forward": lambda self, x: forward(x), **attributes})


class Forgetful(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.rand(())

    def forward(self, x):
        return self.gain * x


class Bidirectional(nn.Module):
    """Takes its batch for a sequence."""

    def __init__(self, features, outputs):
        super().__init__()
        self.cell = nn.GRU(features, outputs)

    def forward(self, x):
        return self.cell(x.flip(0))[0].flip(0)


def test_a_subclass_has_its_parents_settings():
    class Same(MODWT):
        pass

    class Deeper(MODWT):
        def __init__(self, gain: float = 1.0, **settings):
            super().__init__(**{"levels": 5} | settings)

    th.register_layer("same", Same)
    th.register_layer("deeper", Deeper)
    given = ["same", {"type": "deeper", "gain": 2}, {"type": "deeper", "levels": 2}]
    same, deeper, shallow = load_config({"model.layers": given}).model.layers
    assert same.settings == load_config({"model.layers": ["modwt"]}).model.layers[0].settings
    assert [one.load_class()(**one.settings).levels for one in (deeper, shallow)] == [5, 2]
    for word, message in [("wavelet=nope", "not a known wavelet"), ("gain=big", "number"), ("level=2", "levels")]:
        with pytest.raises(th.TorchHydroError, match=message):
            load_config({"model.layers": ["deeper"]}, [f"model.layers.0.{word}"])


@pytest.mark.parametrize(
    ("name", "part", "message"),
    [("modwt", Smoother, "own layers"), (Smoother, "mine", "name first"), ("mine", Smoother(), "class itself")],
)
def test_a_slip_in_registering_is_explained(name, part, message):
    with pytest.raises(th.TorchHydroError, match=message):
        th.register_layer(name, part)


def test_learnable_parts_train_save_and_pickle(river, tmp_path):
    th.register_layer("smoother", Smoother)
    th.register_head("normalized", Normalized)
    record, settings = river(300), {"model.layers": ["smoother"], "model.head": "normalized", "training.epochs": 2}
    model = th.Forecaster(settings).fit(record)
    assert model._model.network.heads[0].norm.running_mean.any()
    model.save(tmp_path / "run", report=False)
    for again in (th.Forecaster.load(tmp_path / "run"), pickle.loads(pickle.dumps(model))):
        assert again.predict(record).equals(model.predict(record))
    assert list(th.decompose(settings, record).table)[-2:] == ["rest", "smooth"]
    th.register_head("normalized", Bidirectional)
    with pytest.raises(th.TorchHydroError, match="does not fit today's"):
        th.Forecaster.load(tmp_path / "run")


def test_a_class_defined_again_is_not_served_from_the_cache(river):
    forecasts = []
    for forward in (torch.sin, torch.cos):
        th.register_layer("mine", layer_of(forward))
        forecasts.append(th.Forecaster(LINEAR | {"model.layers": ["mine"]}).fit(river(200)).predict())
    assert not forecasts[0].equals(forecasts[1])


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (layer_of(lambda x: x - x.mean()), "other rows of its batch"),
        (layer_of(lambda x: x / x.max()), "other rows of its batch"),
        (layer_of(lambda x: x.roll(-1, -1), lookback=1), "later values"),
        (layer_of(lambda x: torch.stack([x, x]), names=["a", "b"]), "must return a tensor"),
    ],
)
def test_a_layer_that_would_look_ahead_is_refused_by_fit_and_by_the_check(river, layer, message):
    th.register_layer("mine", layer)
    with pytest.raises(th.TorchHydroError, match=message):
        th.Forecaster(LINEAR | {"model.layers": ["mine"]}).fit(river(200))
    with pytest.raises(AssertionError, match=message):
        check_layer("mine")


def test_a_layer_that_looks_both_ways_in_its_window_cannot_see_the_future(river):
    th.register_layer("mine", layer_of(lambda x: x + x.roll(-1, -1)))
    record = river(200)
    model = th.Forecaster(LINEAR | {"model.layers": ["mine"]}).fit(record)
    altered = record.copy()
    altered.iloc[180:] *= 3
    before, after = (model.hindcast(one, end=record.index[181])["predicted"] for one in (record, altered))
    assert len(before) > 20 and before.equals(after)


def test_sound_parts_pass_the_checks():
    check_layer(Smoother, taps=5, causal=True)
    check_layer(Smoother())
    check_layer("modwt", wavelet="d4", levels=2)
    check_layer("denoise", levels=2, rule="learnable")
    for head in (Normalized, nn.Linear, "mlp", "linear"):
        check_head(head)


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda: check_layer(layer_of(torch.log)), "NaN"),
        (lambda: check_layer(layer_of(torch.detach)), "no gradient"),
        (lambda: check_layer(layer_of(lambda x: x * x.detach())), "finite differences"),
        (lambda: check_layer(layer_of(lambda x: x.flip(-1)), causal=True), "looks ahead"),
        (lambda: check_layer(layer_of(lambda x: x.cumsum(-1), lookback=3)), "more earlier steps"),
        (lambda: check_layer(Forgetful), "saved and loaded"),
        (lambda: check_head(Bidirectional), "other rows"),
    ],
)
def test_each_check_can_fail(check, message):
    with pytest.raises(AssertionError, match=message):
        check()
