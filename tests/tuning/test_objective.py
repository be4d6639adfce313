import numpy as np
import optuna
import pandas as pd
import pytest
from sklearn.model_selection import TimeSeriesSplit

from torchhydro.config import load_config
from torchhydro.data.splits import split_periods
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.summary import summarise
from torchhydro.training.fit import fit
from torchhydro.training.prepared import load_training_data
from torchhydro.tuning.objective import Objective
from torchhydro.tuning.pruning import Pruner
from torchhydro.tuning.records import TuningData, make_folds


def setting(data, **changes):
    config, rivers, _ = load_training_data(load_config({"data.target": "flow", "model.head": "linear"}, changes), data)
    folds = make_folds(config, TuningData.load(config, rivers, []), split_periods(rivers, config.split))
    return config, rivers, Objective(config.tune.objective, folds)


@pytest.mark.parametrize(("name", "horizon", "step"), [("skill", 1, "D"), ("rmse", 3, "h"), ("kge", 2, "MS")])
def test_a_trial_scores_what_train_reports_for_validation(river, name, horizon, step):
    data = {str(seed): river(300, seed, step) for seed in range(3)}
    config, rivers, objective = setting(data, horizon=horizon, **{"tune.objective": name})
    reported = summarise(fit(config, rivers, None).validation)["model"][name]
    assert objective(config) == (pytest.approx(reported, rel=1e-9), 1.0)


@pytest.mark.parametrize(("count", "gap"), [(2, 0), (3, 7), (5, 1)])
def test_folds_are_those_of_scikit_learn(river, count, gap):
    frame = river(403)
    _, _, objective = setting(frame, **{"tune.folds": count, "tune.gap": gap, "split.test": "2000-11-01"})
    times = frame.index[frame.index < "2000-11-01"]
    for fold, (training, scored) in zip(objective.folds, TimeSeriesSplit(count, gap=gap).split(times), strict=True):
        (visible,) = fold.records.rivers.frames.values()
        assert visible.index[-1] == times[scored[-1]]
        assert fold.held_out == times[training[-1] + 1]
        assert list(fold.rows.index.get_level_values("origin")) == list(times[scored - 1])


def test_a_trial_cannot_gain_by_skipping_rows(river):
    frame = river(400)
    frame.iloc[255:262, 0] = np.nan
    config, rivers, objective = setting(frame, **{"tune.objective": "rmse"})
    config = config.updated({"data.lags": 12})
    forecasts = fit(config, rivers, None).validation.set_index("time")["predicted"]
    flow = frame["flow"]
    errors = (forecasts.reindex(flow.index).fillna(flow.shift()) - flow)[flow.shift().notna()].loc[
        frame.index[240] : frame.index[299]
    ]
    value, coverage = objective(config)
    assert 0.5 < coverage < 0.9
    assert value == pytest.approx(np.sqrt((errors**2).mean()))
    with pytest.raises(TorchHydroError, match="forecasts for only"):
        objective(config.updated({"data.lags": 45}))


def test_an_undefined_score_is_an_error(river):
    frame = river(400)
    frame.iloc[230:, 0] = 5.0
    config, _, objective = setting(frame)
    with pytest.raises(TorchHydroError, match="NaN"):
        objective(config)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"split.validation": 0}, "needs rows to score"),
        ({"tune.gap": 60}, "too few"),
        ({"tune.folds": 3, "tune.gap": 75}, "too few"),
    ],
)
def test_folds_without_rows_are_refused(river, changes, message):
    with pytest.raises(TorchHydroError, match=message):
        setting(river(400), **changes)


def pruner_after(peers, **changes):
    config, study = load_config(None, changes), optuna.create_study(direction="maximize")
    for losses in peers:
        trial = study.ask()
        earlier = Pruner(trial, load_config(), [])
        for epoch, loss in enumerate(losses, 1):
            earlier.after_epoch(epoch, loss)
        earlier.after_fold(-losses[-1])
        trial.set_user_attr("curves", earlier.curves)
        study.tell(trial, 0.0)
    return Pruner(study.ask(), config, study.trials)


def epochs_survived(pruner, losses):
    for epoch, loss in enumerate(losses, 1):
        try:
            pruner.after_epoch(epoch, loss)
        except optuna.TrialPruned:
            return epoch - 1
    return len(losses)


def test_only_a_trial_that_trails_its_like_is_pruned():
    peers = [pd.Series([9.0, 8, 7, 6, 5]).add(shift).tolist() for shift in range(5)]
    assert epochs_survived(pruner_after(peers), [20] * 8) == 3
    assert epochs_survived(pruner_after(peers), [20, 20, 20, 7.5, 30, 1]) == 4
    assert epochs_survived(pruner_after(peers), [6, 30, 30, 30, 30, 30, 30]) == 7
    assert epochs_survived(pruner_after(peers[:3]), [20] * 8) == 8
    assert epochs_survived(pruner_after(peers, **{"training.huber": 5}), [20] * 8) == 8
    pruner_after(peers).after_fold(-6.0)
    with pytest.raises(optuna.TrialPruned):
        pruner_after(peers).after_fold(-8.0)


def test_pruning_stops_a_network_in_mid_fit(river):
    config, _, objective = setting(river(300), **{"model.head": {"type": "mlp", "hidden": 4, "ensemble": 1}})
    pruner = pruner_after([[0.0]] * 4)
    with pytest.raises(optuna.TrialPruned, match="epoch 4"):
        objective(config, pruner)
