import numpy as np
import pytest

import torchhydro as th
from torchhydro import registry
from torchhydro.evaluation.scores import CRPS_LEVELS

pytestmark = pytest.mark.usefixtures("empty_registry")
SWEEP = {"model.head": "linear", "data.target": "flow", "tune.trials": 3, "tune.finalists": 0, "training.refit": False}
SWEEP |= {"tune.space": {"data.lags": [1, 4]}, "tune.sampler": "grid"}


@pytest.fixture
def empty_registry(monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", {kind: {} for kind in registry.REGISTERED})


def worst_miss(observed, predicted):
    return np.abs(observed - predicted).max()


def validation_rows(result, record, **options):

    return result.forecaster.hindcast(record, start=record.index[120], end=record.index[150], **options)


def test_a_callable_is_minimised_and_its_run_opens_without_it(river):
    record = river(200)
    result = th.tune(None, record, SWEEP | {"tune.objective": worst_miss})
    rows = validation_rows(result, record)
    assert result.table["value"].min() == pytest.approx(worst_miss(rows["observed"], rows["predicted"]), rel=1e-5)
    registry.REGISTERED["objective"].clear()
    assert th.Forecaster.load(result.folder).config.tune.objective == "worst_miss"
    with pytest.raises(th.TorchHydroError, match="register_objective"):
        th.tune(result.folder / "config.yaml", record)


def test_crps_is_the_mean_pinball_loss_doubled(river):
    record = river(200)
    result = th.tune(None, record, SWEEP | {"tune.objective": "crps"})
    rows = validation_rows(result, record, quantiles=CRPS_LEVELS)
    excess = rows[["observed"]].to_numpy() - rows.filter(regex=r"^q\d").to_numpy()
    expected = 2 * np.maximum(excess * CRPS_LEVELS, excess * (np.array(CRPS_LEVELS) - 1)).mean()
    assert result.table["value"].min() == pytest.approx(expected, rel=1e-4)


def test_a_registered_objective_may_be_maximised(river):
    th.register_objective("closeness", lambda observed, predicted: -worst_miss(observed, predicted), maximize=True)
    result = th.tune(None, river(200), SWEEP | {"tune.objective": "closeness"})
    rows = validation_rows(result, river(200))
    assert result.table["value"].nunique() > 1
    assert result.table["value"].max() == pytest.approx(-worst_miss(rows["observed"], rows["predicted"]), rel=1e-5)


def test_functions_that_differ_never_share_a_name():
    def power(exponent):
        return lambda observed, predicted: np.mean(np.abs(observed - predicted) ** exponent)

    names = [registry.function_name("objective", power(exponent)) for exponent in (1, 2, 1)]
    assert names[0] == names[2] != names[1]
