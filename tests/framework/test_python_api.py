import gc
import inspect
from pathlib import Path

import HydroErr
import pytest
from matplotlib.figure import Figure

import torchhydro as th

LINEAR = {"data.target": "flow", "model.head": "linear", "model.layers": ["modwt"]}
WORKFLOWS = {
    "train": {},
    "tune": {"tune.trials": 2},
    "compare": {"compare.models": ["linear", "ar"]},
    "audit": {},
    "backtest": {"backtest.folds": 2},
    "decompose": {},
}


@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_workflow_takes_a_dataframe_and_writes_only_when_saved(cli, river, name):
    result = getattr(th, name)(LINEAR, river(300), WORKFLOWS[name])
    assert isinstance(result, th.Result) and len(result.table) > 1
    assert not list(Path().iterdir())
    assert "data:image/png;base64,iVBOR" in result._repr_html_()
    with pytest.raises(th.TorchHydroError, match="no chart"):
        result.plot("nonsense")
    result.save("saved")
    with pytest.raises(th.TorchHydroError, match="already holds"):
        result.save("saved")
    assert name == "decompose" or cli("report", "saved").code == 0
    temporary = result.folder
    del result
    gc.collect()
    assert not temporary.exists()


def test_the_command_prints_what_the_function_returns(cli, river):
    river(300).to_csv("creek.csv")
    result = th.train(LINEAR, "creek.csv", out="run")
    printed = cli("train", "run/config.yaml", "overwrite=true").out
    assert printed == f"{result}\n"
    assert result.forecaster.score().loc["model", "nse"] == pytest.approx(result.table.loc["model", "nse"])


def test_a_run_on_a_table_is_never_repeated_on_the_example(cli, river):
    result = th.train(LINEAR, river(300), out=True)
    assert result.folder.name == "table"
    assert result.forecaster.score().loc["model", "n"] == 75
    assert "given in Python" in cli("train", "runs/table/config.yaml").err
    for record in (river(300), {"creek": river(300)}):
        with pytest.raises(th.TorchHydroError, match="as data="):
            th.train(record)


def test_a_forecaster_scores_and_plots_its_hindcast(river):
    record = river(300)
    model = th.Forecaster(LINEAR, {"horizon": 2}).fit(record)
    rows = model.hindcast(record).query("lead == 2")
    scores = model.score(record, by="lead")
    assert scores.loc[(2, "model"), "nse"] == pytest.approx(HydroErr.nse(rows["predicted"], rows["observed"]))
    assert scores.loc[(2, "persistence"), "skill"] == 0
    figure = model.plot(record, lead=2)
    assert isinstance(figure, Figure)
    assert list(figure.axes[0].lines[-1].get_ydata()) == list(rows["predicted"])
    with pytest.raises(th.TorchHydroError, match="No observed step"):
        model.score(record, start="2030-01-01")
    assert "protocol" in th.Forecaster(LINEAR, {"protocol": "whole_series"}).fit(record).score()


def test_the_pretrained_model_scores_and_plots_unfitted(river):
    model, record = th.Forecaster.pretrained(overrides={"horizon": 1, "data.target": "flow"}), river(200)
    assert model.score(record).loc["model", "n"] == 50
    assert model.plot(record).axes[0].get_ylabel() == "flow"


def public_callables():
    for module in (th, th.layers, th.heads, th.baselines, th.testing):
        for name in module.__all__:
            yield getattr(module, name)
    for owner in (th.Forecaster, th.Result):
        yield from (
            getattr(owner, name)
            for name in dir(owner)
            if (name in vars(owner) or owner is th.Forecaster)
            and inspect.isroutine(getattr(owner, name))
            and name[0] != "_"
        )


@pytest.mark.parametrize(
    "public", [one for one in public_callables() if callable(one)], ids=lambda one: one.__qualname__
)
def test_every_public_name_documents_its_arguments_and_result(public):
    text, signature = inspect.getdoc(public), inspect.signature(public)
    assert text
    if public not in (th.Result, th.TorchHydroError, th.layers.Layer):
        assert [name for name in signature.parameters if name != "self" and f"{name}:" not in text] == []
    assert inspect.isclass(public) or signature.return_annotation is None or "Returns" in text
