import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchhydro as th
from torchhydro.config import load_config
from torchhydro.heads import MLP, SeriesHead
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
    assert model.network.heads[0].module.norm.running_mean.any()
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
    for head in (Normalized, nn.Linear, "mlp", "linear", "climatology"):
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


class Peeking(MLP):
    def members(self, x):
        return super().members(x.roll(-1, 0))


class Centred(SeriesHead):
    def fit(self, values, seasons):
        pass

    def roll(self, values, seasons):
        return np.convolve(values, np.ones(3) / 3, "same")[:, None].repeat(self.outputs, 1)


class LearnsToMix(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return x + self.gain * x.roll(-1, 0)


@pytest.mark.parametrize(
    ("kind", "part"),
    [
        ("head", Peeking),
        ("head", Centred),
        ("layer", LearnsToMix),
        ("layer", layer_of(lambda x: ((x > x.roll(1, -1)) & (x > x.roll(-1, -1))) * x, lookback=1)),
    ],
)
def test_subtler_look_ahead_is_refused_too(river, kind, part):
    getattr(th, f"register_{kind}")("mine")(part)
    settings = {"model.head": "mine"} if kind == "head" else {"model.layers": ["mine"], "model.window": 8}
    with pytest.raises(th.TorchHydroError, match="later"):
        th.Forecaster(settings, {"training.epochs": 1}).fit(river(200))
    if kind == "head":
        with pytest.raises(AssertionError, match="later"):
            check_head(part)


def test_an_overridden_forward_is_the_one_that_runs():
    class Shifted(MLP):
        def forward(self, x):
            return super().forward(x) + 100

    class Doubled(MODWT):
        def forward(self, x):
            return 2 * super().forward(x)

    th.register_head("shifted", Shifted)
    th.register_layer("doubled", Doubled)
    model = load_config({"model.head": "shifted", "model.layers": ["doubled"]}).model
    assert model.head.load_class()(3, 1).eval().members(torch.randn(4, 3)).min() > 90
    x = torch.randn(300)
    torch.testing.assert_close(model.layers[0].load_class()().eval().stream(x), 2 * MODWT().stream(x))


def test_a_plain_module_keeps_its_own_names_tuples_and_frozen_weights(river):
    class Ensemble(nn.Module):
        def __init__(self, features, outputs, widths=(2, 4)):
            super().__init__()
            self.features = nn.Linear(features, sum((1, *widths)))
            self.members = nn.ModuleList([nn.Linear(7, outputs)])
            assert isinstance(widths, tuple)

        def loss(self, predicted, observed):
            raise NotImplementedError

        def forward(self, x):
            return self.members[0](self.features(x))

    class Fixed(nn.Module):
        def __init__(self, levels: str = "auto"):
            super().__init__()
            self.gain = nn.Parameter(torch.ones(()), requires_grad=False)
            assert levels == "auto"

        def forward(self, x):
            return self.gain * x

    th.register_head("ensemble", Ensemble)
    th.register_layer("fixed", Fixed)
    th.register_layer("blur", layer_of(lambda x: torch.conv1d(x[:, None], torch.ones(1, 1, 3), padding=1)[:, 0]))
    settings = {"model.head": "ensemble", "model.layers": ["blur", "fixed"], "model.window": 8, "training.epochs": 1}
    model = th.Forecaster(settings).fit(river(200))
    assert model.network.encoders[0].chain.layers[1].module.gain == 1


def test_a_random_layer_is_the_same_after_components_are_selected(river):
    class Projection(nn.Module):
        names = ["a", "b"]

        def __init__(self):
            super().__init__()
            self.register_buffer("gains", torch.randn(2, 1))

        def forward(self, x):
            return self.gains * x[:, None]

    th.register_layer("projection", Projection)
    settings = LINEAR | {"model.layers": ["projection"], "model.select_share": 0}
    plain, selected = (th.Forecaster(settings, {"model.select": how}).fit(river(200)) for how in (None, "correlation"))
    np.testing.assert_allclose(selected.hindcast()["predicted"], plain.hindcast()["predicted"])


def test_a_sweep_of_an_edited_class_is_another_sweep(river, tmp_path):
    settings = LINEAR | {"model.layers": ["mine"], "tune.trials": 1, "tune.space": {"data.lags": [1, 2]}}
    th.register_layer("mine", type("Mine", (nn.Module,), {"forward": lambda self, x: x.sin()}))
    th.tune(settings, river(200), out=tmp_path / "sweep")
    th.register_layer("mine", type("Mine", (nn.Module,), {"forward": lambda self, x: x.cos()}))
    with pytest.raises(th.TorchHydroError, match="the code of mine"):
        th.tune(settings, river(200), out=tmp_path / "sweep")


def test_the_released_names_can_still_be_read_and_overridden():
    class Old(MLP):
        def prefers(self):
            return super().prefers() | {"data.lags": 9}

    assert Old(1, 1).config_defaults()["data.lags"] == 9
    assert type("Old", (Layer,), {"reach": 4})().lookback == 4
    assert MODWT("haar", 2).reach == 3
