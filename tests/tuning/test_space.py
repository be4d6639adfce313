from functools import partial

import optuna
import pytest

from torchhydro import registry
from torchhydro.config import load_config
from torchhydro.config.loading import bundled_configs
from torchhydro.errors import TorchHydroError
from torchhydro.model.config_defaults import resolve
from torchhydro.training.prepared import load_training_data
from torchhydro.tuning.default_spaces import DefaultSpaces, default_spaces
from torchhydro.tuning.samplers import Proposer, make_sampler, suggest
from torchhydro.tuning.space import SearchSpace


def space_of(space=None, **settings):
    return SearchSpace(load_config({"tune": {"space": space}}, settings), DefaultSpaces())


def draws(space, count):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    return [space.draw(partial(suggest, study.ask())) for _ in range(count)]


def grid(space):
    searched = space_of(space, **{"tune.sampler": "grid", "tune.trials": 1000})
    proposer, study = Proposer(searched, searched.config), optuna.create_study()
    points = [proposer.fixed(study, index) for index in range(proposer.budget([]))]
    return [searched.overrides(point) for point in points if point]


def default_space(record, **settings):
    """By key, and whether it holds the untuned config."""
    config, rivers, _ = load_training_data(load_config({"data.target": "flow", "pretrained": False}, settings), record)
    untuned = resolve(config, rivers)
    space = SearchSpace(config, default_spaces(config, untuned, rivers))
    return set(space.survey.parameters), bool(Proposer(space, untuned).untuned_point)


@pytest.mark.parametrize(
    ("key", "kind"),
    [("model.layers.0", kind) for kind in registry.LAYERS]
    + [("model.head", kind) for kind in registry.HEADS if kind != "persistence"],
)
def test_every_part_brings_a_space_of_valid_settings(key, kind, caplog):
    space = space_of({key: "default"}, **{key: kind})
    assert space.survey.parameters
    assert not caplog.records
    for overrides in draws(space, 3):
        assert all(name.startswith(key) for name in overrides)
        space.config.updated(overrides)


def test_the_default_space_leaves_alone_what_the_head_does_not_use_or_the_user_fixed(record):
    for_network = {"data.lags", "data.input_lags", "model.layers.0.levels", "model.head.hidden", "training.batch_size"}
    assert for_network <= default_space(record, **{"data.inputs": "rain"})[0]
    fixed = {"data.lags": 4, "training.batch_size": 64}
    assert not default_space(record, **fixed)[0] & {*fixed, "data.input_lags", "model.layers.0.wavelet"}
    assert "model.layers.0.wavelet" in default_space(record, **{"model.layers": ["modwt"]})[0]
    assert "training.batch_size" not in default_space(record, **{"model.head": "linear"})[0]
    assert default_space(record, **{"model.head": "ar"})[0] == {"model.head.order"}


@pytest.mark.parametrize("head", ["mlp", "lstm", "svr", "linear"])
def test_the_default_space_holds_the_untuned_config(record, head):
    assert default_space(record, **{"model.head": head, "data.inputs": "rain"})[1]


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_the_genetic_algorithm_breeds_after_an_untuned_trial_outside_the_space():
    study = optuna.create_study(sampler=make_sampler(load_config(None, {"tune.sampler": "nsga2"}).tune, 0))
    study.add_trial(optuna.create_trial(value=0.0))
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), 1)
    assert list(study.sampler.infer_relative_search_space(study, study.trials[-1])) == ["x"]


def test_a_setting_is_drawn_only_for_the_parts_that_have_it():
    points = grid(
        {
            "model.head.type": ["svr", "linear"],
            "model.head.C": [1, 10],
            "model.layers": [[], ["modwt"], ["ssa", "vmd"]],
            "model.layers.0.levels": {"low": 1, "high": 3},
            "model.layers.1.modes": [2, 4],
        }
    )
    assert len(points) == len({str(point) for point in points}) == (2 + 1) * (1 + 3 + 2)
    for point in points:
        assert ("model.head.C" in point) == (point["model.head.type"] == "svr")
        assert ("model.layers.0.levels" in point) == (point["model.layers"] == ["modwt"])


def test_branches_give_one_key_different_ranges():
    branches = {"svr": {"model.head.C": [1, 2]}, "lssvm": {"model.head.C": [30]}, "ar": "default", "persistence": {}}
    points = grid({"model.head.type": branches})
    pairs = {(point["model.head.type"], point.get("model.head.C")) for point in points}
    assert pairs == {("svr", 1), ("svr", 2), ("lssvm", 30), ("ar", None), ("persistence", None)}
    assert sum("model.head.order" in point for point in points) == 30


def test_a_key_of_the_users_replaces_that_of_the_default_space():
    space = space_of({"model.head.type": ["svr", "lssvm"], "model.head": "default", "model.head.C": [7]})
    for overrides in draws(space, 8):
        assert overrides["model.head.C"] == 7
        assert ("model.head.epsilon" in overrides) == (overrides["model.head.type"] == "svr")


@pytest.mark.parametrize(
    ("span", "expected"),
    [
        ({"low": 1e-4, "high": 1, "log": True}, [1e-4, 1e-3, 1e-2, 0.1, 1]),
        ({"low": 0.1, "high": 0.3, "step": 0.1}, [0.1, 0.2, 0.3]),
        ({"low": 2, "high": 9, "step": 3}, [2, 5, 8]),
        ({"low": 1, "high": 16, "log": True}, [1, 2, 4, 8, 16]),
    ],
)
def test_grid_points_of_a_range(span, expected):
    assert sorted(point["training.huber"] for point in grid({"training.huber": span})) == expected


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"model.head.hiden": [1, 2]}, "Did you mean 'model.head.hidden'"),
        ({"model.head.type": ["svr", "linear"], "model.head.c": [1]}, "They have: model.head.C"),
        ({"model.head.type": {"svr": {"model.windw": [9]}}}, "Did you mean 'model.window'"),
        ({"model.layers": [[], ["modwt"]], "model.layers.1.levels": [1]}, "no head, layer or input"),
        ({"model.layers.0.wavelet": ["db99x"]}, "db99x"),
        ({"split.test": [0.1, 0.2]}, "cannot be searched"),
        ({"horizon": [1, 2]}, "cannot be searched"),
        ({"model": {"head": {"hidden": [1]}}}, "dotted keys"),
        ({"data.lags": []}, "nothing to search"),
        ({"data.lags": 3}, "nothing to search"),
        ({"data.lags": {"low:1": None, "high:3": None}}, "space after each colon"),
        ({"data.lags": "default"}, "only model.head and model.layers"),
        ({"data.lags": {"low": 5, "high": 1}}, "Swap"),
        ({"data.lags": {"low": 1}}, "low and high"),
        ({"data.lags": {"low": 0, "high": 9, "log": True}}, "above 0"),
        ({"data.lags": {"low": 1, "high": 9, "step": 0}}, "step above 0"),
    ],
)
def test_a_bad_space_is_refused(space, message):
    with pytest.raises(TorchHydroError, match=message):
        assert space_of(space).survey


def test_a_grid_without_end_is_refused():
    with pytest.raises(TorchHydroError, match="over 100,000 points"):
        grid({"seed": {"low": 0, "high": 10**9}})


def test_the_ga_config_has_the_papers_settings():
    settings = load_config(bundled_configs()["tune_ga"]).tune
    assert (settings.population, settings.trials, settings.crossover, settings.mutation) == (50, 50 * 100, 0.8, 0.1)
    sampler = make_sampler(settings, 0)
    assert isinstance(sampler, optuna.samplers.NSGAIISampler)
    assert sampler.population_size == 50


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_tpe_learns_to_keep_away_from_failures():
    space = space_of({"training.huber": {"low": 0.0, "high": 1.0}})
    proposer, study, failures = Proposer(space, space.config), optuna.create_study(), []
    for index in range(1, 61):
        if fixed := proposer.fixed(study, index):
            study.enqueue_trial(fixed)
        study.sampler = proposer.sampler(index)
        trial = study.ask()
        value = space.draw(partial(suggest, trial))["training.huber"]
        failures.append(value > 0.4)
        if failures[-1]:
            trial.set_user_attr("error", "too large")
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            study.tell(trial, (value - 0.2) ** 2)
    assert sum(failures[30:]) < 10
