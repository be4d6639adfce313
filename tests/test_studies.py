import json

import numpy as np
import pandas as pd
import pytest
import torch

from torchhydro import Forecaster, decompose, train
from torchhydro.config import load_config
from torchhydro.data.selection import choose_components
from torchhydro.workflows.candidates import RecordCache, candidates

PAPERS = {
    "modwt_svm": "MODWT-SVM MODWT-SVR DWT-SVM SVM MODWT-MLP DWT-MLP MLP",
    "wavelet_lssvm": "WLSSVM WSVR LSSVM WR LR",
    "spa_denoising": "SPA-SFW SPA-SF AR(5)",
    "ssa_vmd_ebt_svm": (
        "SSA-VMD-EBT-SVM SSA-VMD-EBT-SVR SSA-VMD-SVM VMD-SVM SSA-EMD-SVM EMD-SVM SSA-EEMD-SVM EEMD-SVM"
    ),
    "wavelet_ets": "WES2 WES1 ETS ARIMA WANN ANN",
    "wavelet_ets_monthly": "WES2 WES1 ETS SARIMA WANN ANN",
}
# Days of record, and settings that keep every model but make it quick.
SHRUNK = {
    "modwt_svm": (300, ["model.window=64"]),
    "wavelet_lssvm": (3000, ["compare.grid.data.lags=[2]"]),
    "spa_denoising": (13200, []),
    "ssa_vmd_ebt_svm": (300, ["model.window=128"]),
    "wavelet_ets": (300, ["model.window=64", "compare.models.ARIMA.model.head.order=[1,0,1]"]),
    "wavelet_ets_monthly": (
        3000,
        [
            "model.head.trend=N",
            "compare.models.SARIMA.model.head.order=[1,0,0]",
            "compare.models.SARIMA.model.head.seasonal_order=[1,0,0]",
        ],
    ),
}


def quick(study, models):
    settings = [*SHRUNK[study][1], "parallel.workers=1"]
    if study == "modwt_svm":
        settings.append("compare.grid.model.layers.0.wavelet=[c12]")
    if study.startswith("wavelet_ets"):
        settings.append("compare.grid.model.layers.0.levels=[2]")
    for name in models:
        if name.endswith(("MLP", "ANN")):
            settings.append(f"compare.models.{name}.training.epochs=2")
        if "EEMD" in name:
            settings.append(f"compare.models.{name}.model.layers.{int('SSA' in name)}.trials=2")
    return settings


@pytest.mark.parametrize("study", PAPERS)
def test_every_model_of_a_paper_runs_under_both_protocols_on_any_record(cli, river, tmp_path, monkeypatch, study):
    monkeypatch.setattr("torchhydro.workflows.compare.write_report", lambda folder: None)
    river(SHRUNK[study][0]).to_csv(tmp_path / "river.csv")
    models = PAPERS[study].split()
    both = "compare.grid.protocol=[causal,whole_series]"
    outcome = cli("compare", study, "data.path=river.csv", "out=out", both, *quick(study, models))
    assert outcome.code == 0, outcome.err
    found = json.loads((tmp_path / "out/comparison.json").read_text())
    assert found["failures"] == []
    scores = {(entry["family"], entry["protocol"]): entry["test"]["nse"] for entry in found["models"]}
    assert all(np.isfinite(scores[name, protocol]) for name in models for protocol in ("causal", "whole_series"))
    # Two models with one score would be one model under two names.
    assert len({scores[name, "whole_series"] for name in models}) == len(models)
    reference = load_config(study).compare.reference
    assert scores[reference, "causal"] == pytest.approx(scores[reference, "whole_series"])


@pytest.mark.parametrize("study", PAPERS)
def test_a_study_is_causal_as_it_stands_and_its_first_model_is_the_one_that_train_runs(study):
    config = load_config(study)
    proposed = PAPERS[study].split()[0]
    assert (config.protocol, config.compare.models[proposed]) == ("causal", {})
    assert proposed in {model.family for model in candidates(RecordCache(config))}


@pytest.mark.parametrize(("gauges", "sets"), [("", 1), ("a", 1), ("a,b,c", 3)])
def test_the_first_study_has_an_input_set_per_upstream_gauge(river, tmp_path, gauges, sets):
    frame = river().assign(**{name: river(seed=at + 1)["flow"] for at, name in enumerate("abc")})
    frame.to_csv(tmp_path / "river.csv")
    settings = [f"data.path={tmp_path / 'river.csv'}", f"data.inputs=[{gauges}]"]
    records = RecordCache(load_config("modwt_svm", [*settings, "compare.grid.model.layers.0.wavelet=[c12]"]))
    used = [records.resolved(model.changes).data.inputs for model in candidates(records) if model.family == "SVM"]
    names = gauges.split(",") if gauges else []
    assert [[entry.name for entry in inputs] for inputs in used] == [names[: at + 1] for at in range(sets)]
    assert all(entry.known_ahead and entry.lags == 1 for inputs in used for entry in inputs)


def test_wavelet_smoothing_beats_plain_smoothing_only_by_looking_ahead(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("torchhydro.workflows.audit.write_report", lambda folder: None)
    outcome = cli("audit", "wavelet_ets", "parallel.workers=1", "out=out")
    assert outcome.code == 0, outcome.err
    found = json.loads((tmp_path / "out/audit.json").read_text())
    assert found["causal"]["nse"] < found["no_decomposition"]["nse"] < found["whole_series"]["nse"]


def test_the_genetic_search_tunes_the_model_of_its_study():
    study, search = load_config("modwt_svm"), load_config("tune_ga")
    same = {"data": True, "split": True, "model": True, "training": True, "tune": {"space", "objective"}}
    assert search.model_dump(include=same) == study.model_dump(include=same)


def test_decompose_gives_the_lssvm_papers_correlations_without_the_test_period(river):
    result = decompose(None, river(200)[["flow"]], ["model.layers=[dwt]"])
    found, known = pd.read_csv(result.folder / "correlations.csv").set_index("component"), result.table.iloc[:150]
    expected = [np.corrcoef(known["D2"][:-lag], known["observed"][lag:])[0, 1] for lag in range(1, 7)]
    assert found.loc["D2", "lag_1":"mean_absolute"].tolist() == pytest.approx(
        [*expected, np.abs(expected).mean()], 1e-5
    )


def test_the_analogue_years_of_set_pair_analysis_add_up_to_its_forecasts():
    result = train("spa_denoising")
    analogues, forecasts = (pd.read_csv(result.folder / name) for name in ("analogues.csv", "predictions.csv"))
    assert analogues["analogue_origin"].max() < analogues["origin"].min()
    np.testing.assert_allclose(analogues.eval("same + 0.5 * adjacent - opposite"), analogues["connection"], atol=1e-9)
    weighted = analogues.eval("weight * next_value").groupby(analogues["origin"]).sum()
    np.testing.assert_allclose(weighted, forecasts["predicted"], rtol=1e-6)


def test_the_newest_smooth_of_the_first_study_owes_nothing_to_the_oldest_half_of_its_window():
    (layer,) = load_config("modwt_svm").model.layers
    weights = layer.load_class()(**layer.settings)(torch.eye(256, dtype=torch.float64))[:, -1, -1]
    assert weights.sum() == pytest.approx(1)
    assert weights[:128].abs().sum() < 1e-9


@pytest.mark.parametrize("table_3", [(0.040, 0.156, 0.804, 0.525), (0.047, 0.233, 0.871, 0.305)])
def test_the_lssvm_study_drops_d1_alone_on_the_correlations_of_its_paper(table_3):
    target, noise = np.tile([1.0, -1, 1, -1], 10), np.tile([1.0, 1, -1, -1], 10)
    components = np.stack([r * target + np.sqrt(1 - r**2) * noise for r in table_3], axis=1)[..., None]
    share = load_config("wavelet_lssvm").model.select_share
    assert choose_components(components, target, "correlation", share) == [1, 2, 3]


def test_the_ar_of_the_set_pair_study_is_least_squares_through_the_origin(river):
    record = river(200)[["flow"]]
    head = load_config("spa_denoising").compare.models["AR(5)"]["model.head"]
    model = Forecaster(None, {"model.head": head, "split.validation": 0, "split.test": record.index[150]}).fit(record)
    windows = np.lib.stride_tricks.sliding_window_view(record["flow"].to_numpy(), 6)
    slopes = np.linalg.lstsq(windows[:145, :5], windows[:145, 5])[0]
    np.testing.assert_allclose(model.hindcast(record)["predicted"], windows[145:, :5] @ slopes, rtol=1e-6)


@pytest.mark.parametrize(("study", "deepest"), [("wavelet_ets", 8), ("wavelet_ets_monthly", 5)])
def test_the_smoothing_study_searches_the_levels_of_its_paper(study, deepest):
    models = candidates(RecordCache(load_config(study)))
    for family in ("WES1", "WES2", "WANN"):
        levels = [model.changes["model.layers.0.levels"] for model in models if model.family == family]
        assert levels == list(range(2, deepest + 1))


def test_smoothing_a_slow_component_does_not_run_away_when_its_season_exceeds_it():
    settings = {"model.layers.0.levels": 5, "model.merge_details": True, "training.refit": False}
    forecasts = Forecaster("wavelet_ets_monthly", settings).fit().hindcast()
    assert forecasts["predicted"].max() < forecasts["observed"].max()
