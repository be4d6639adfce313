"""Fit several models, score them on the same rows, and rank them."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.data.calendar import step_days
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.comparison import autocorrelation, model_scores, nse_difference, on_common_rows, span
from torchhydro.evaluation.seeds import mean_scores, score_spread, typical_errors
from torchhydro.evaluation.significance import difference_tests, with_holm_correction
from torchhydro.model.config_defaults import model_name
from torchhydro.report.pages.page import read_document, write_report
from torchhydro.report.text import plain_text
from torchhydro.report.text.comparison_text import comparison_summary, comparison_verdict
from torchhydro.report.views import ChartFilter
from torchhydro.results.result import Destination, Out, Result, workflow_config
from torchhydro.utils.folders import atomic_folder, refuse_to_replace
from torchhydro.workflows.candidates import Candidate, RecordCache, candidates
from torchhydro.workflows.jobs import Forecasts, Job, run_jobs, write_config, write_json
from torchhydro.workflows.parallel import Failure
from torchhydro.workflows.report import save_figures

log = logging.getLogger("torchhydro")

Entry = dict[str, Any]
_FEWEST_LAGS, _MOST_LAGS = 36, 730
NO_TEST_ROWS = Failure("Gaps leave it no forecast in the test period. Raise data.max_gap, or drop sparse inputs.")


def compare(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> Result:
    """Fit a config's models, or a grid of them, score them on the same rows, and rank them.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.
        out: The folder to write, or True for a new one under `runs/`. By default the config's `out`, if it has one.

    Returns:
        A result whose `table` has a row per model, best first on the test period. Choose by `validation_nse`.
    """
    config = workflow_config(config, data, overrides, out)
    destination = Destination(config, out, "-compare")
    refuse_to_replace(destination.path, config.overwrite)
    records = RecordCache(config, data)
    models = {candidate.name: candidate for candidate in candidates(records)}
    repeats = _jobs_by_model(records, models)
    jobs = records.like_with_like([job for own in repeats.values() for job in own])
    with atomic_folder(destination.path, config.overwrite, identity="compare") as folder:
        results = dict(zip([job.name for job in jobs], run_jobs(jobs, config, folder), strict=True))
        runs, failures = _sorted_out({name: [job.name for job in own] for name, own in repeats.items()}, results)
        done = {run: cast(Forecasts, results[run]) for own in runs.values() for run in own}
        tests, validations = shared_rows(done)
        entries = [
            _entry(models[name], *([each[run] for run in own] for each in (done, validations, tests)))
            for name, own in runs.items()
        ]
        errors = {name: typical_errors([tests[run] for run in own]) for name, own in runs.items()}
        comparison = heading(records, done, tests, validations) | _ranked(entries, errors, config.compare.reference)
        comparison["seeds"] = config.compare.seed_list(config.seed)
        comparison["first_listed"] = next(iter(models.values())).family
        comparison["failures"] = [{"name": name, "error": failure.message} for name, failure in failures.items()]
        comparison["autocorrelation"] = _autocorrelations(records)

        write_json(folder / "comparison.json", comparison)
        plain_text.write_csv(table := _flat(comparison), folder / "comparison.csv")
        plain_text.write_csv(_by_river(comparison), folder / "rivers.csv")
        repeated = {run: name for name, own in runs.items() for run in own} if len(comparison["seeds"]) > 1 else None
        write_predictions(folder, done, tests, repeated)
        write_config(folder / "config.yaml", config)
        write_report(folder)
        if config.compare.figures:
            save_figures(read_document(folder, ChartFilter()), folder, config.compare.figures, ChartFilter())
        if comparison["chosen"] is not None:
            best = next(job.config for job in jobs if job.name == runs[comparison["chosen"]][0])
            write_config(folder / "best.yaml", best, without=["compare"])
    return Result(destination, table, comparison_summary(comparison), "differences")


def _jobs_by_model(records: RecordCache, models: dict[str, Candidate]) -> dict[str, list[Job]]:
    """A job for each model and seed, each with a name of its own."""
    settings, repeats = records.config.compare, {}
    seeds = settings.seed_list(records.config.seed)
    for name, model in models.items():
        job = replace(records.job(name, model.changes), scores_training=True)
        repeats[name] = [job]
        if settings.seeds is not None:
            own = seeds if model.is_listed else seeds[:1]
            repeats[name] = [
                replace(
                    job,
                    name=f"{name}, seed {seed}" if len(own) > 1 else name,
                    config=job.config.updated({"seed": seed}),
                )
                for seed in own
            ]
    return repeats


def _sorted_out(
    runs: dict[str, list[str]], results: dict[str, Forecasts | Failure]
) -> tuple[dict[str, list[str]], dict[str, Failure]]:
    """The runs of each model that has them all, and why the others failed. A mean of the lucky seeds would flatter."""
    failures = {}
    for name, own in runs.items():
        for result in (results[run] for run in own):
            if isinstance(result, Failure) or result.test.empty:
                failures[name] = result if isinstance(result, Failure) else NO_TEST_ROWS
    if len(failures) == len(runs):
        name, failure = next(iter(failures.items()))
        raise TorchHydroError(f"Every model failed. {name}: {failure.message}")
    return {name: own for name, own in runs.items() if name not in failures}, failures


def shared_rows(done: dict[str, Forecasts]) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """Each model's test and validation forecasts, on the rows that all of them have."""
    tests = on_common_rows({name: result.test for name, result in done.items()})
    fewest, most = (extreme(done, key=lambda name: len(done[name].test)) for extreme in (min, max))
    if not (kept := len(tests[fewest])):
        raise TorchHydroError(
            f"Gaps leave the models no test row in common; {fewest} has the fewest. Raise data.max_gap, or drop "
            "sparse inputs."
        )
    if kept < len(done[most].test):
        counts = f"{kept:,} of {len(done[most].test):,}"
        log.warning("Only the test rows that every model forecast are scored, %s; %s has the fewest.", counts, fewest)
    # One model that has no validation rows must not cost the others theirs.
    validations = {name: result.validation for name, result in done.items()}
    if some := {name: table for name, table in validations.items() if len(table)}:
        validations |= on_common_rows(some)
    return tests, validations


def heading(
    records: RecordCache,
    done: dict[str, Forecasts],
    tests: dict[str, pd.DataFrame],
    validations: dict[str, pd.DataFrame],
) -> dict[str, Any]:
    """What was scored."""
    protocols = {result.config.protocol for result in done.values()}
    rows = next(iter(tests.values()))
    return {
        "protocol": protocols.pop() if len(protocols) == 1 else "mixed",
        **records.described(),
        "rivers": rows["series"].nunique(),
        "horizon": records.config.horizon,
        "rows": len(rows),
        "scored": {"validation": span(max(validations.values(), key=len)), "test": span(rows)},
    }


def write_predictions(
    folder: Path, done: dict[str, Forecasts], tests: dict[str, pd.DataFrame], models: dict[str, str] | None = None
) -> None:
    """Write every run's test forecasts. Where several seeds were run, `models` names each run's model."""
    with (folder / "predictions.csv").open("w", encoding="utf-8", newline="") as file:
        for at, (run, table) in enumerate(tests.items()):
            config = done[run].config
            table = table.drop(columns=["persistence", "ar", "climatology", "protocol"], errors="ignore")
            table = table.assign(model=models[run] if models else run, protocol=config.protocol)
            header, _, rows = plain_text.to_csv(table.assign(seed=config.seed) if models else table).partition("\n")
            file.write(rows if at else f"{header}\n{rows}")


def _entry(
    model: Candidate, results: list[Forecasts], validations: list[pd.DataFrame], tests: list[pd.DataFrame]
) -> Entry:
    """A model's part of `comparison.json`, from its runs under each seed."""
    config = results[0].config
    test_scores: list[Any] = [model_scores(table, config.flow_cuts) for table in tests]
    return {
        "name": model.name,
        "family": model.family,
        "model": model_name(config),
        "protocol": config.protocol,
        "changes": model.changes,
        "fitted": results[0].fitted,
        "training": mean_scores([result.training for result in results]),
        "validation": mean_scores([model_scores(table, config.flow_cuts) for table in validations]),
        "test": mean_scores(test_scores),
        "test_spread": score_spread(test_scores),
    }


def _autocorrelations(records: RecordCache) -> dict[str, Any]:
    """Of each river's target before the test period, over about two years, which shows the seasons."""
    longest = int(np.clip(2 * 365.25 / step_days(records.rivers.step), _FEWEST_LAGS, _MOST_LAGS))
    frames = records.rivers.before(records.periods.test).frames
    return {name: autocorrelation(frame.iloc[:, 0].to_numpy(float), longest) for name, frame in frames.items()}


def _standing(entry: Entry, period: str) -> tuple[float, float]:
    """Lowest first. RMSE decides where a river that never changes leaves NSE undefined."""
    nse, rmse = ((entry[period] or {}).get(key) for key in ("nse", "rmse"))
    return math.inf if nse is None else -nse, math.inf if rmse is None else rmse


def _ranked(entries: list[Entry], tests: dict[str, pd.DataFrame], family: str) -> dict[str, Any]:
    # Look-ahead would win any choice, so a causal model is chosen whenever there is one.
    by_validation = sorted(entries, key=lambda entry: (entry["protocol"] != "causal", _standing(entry, "validation")))
    references = [entry for name in (family, "persistence") for entry in by_validation if entry["family"] == name]
    reference = (references or entries)[0]
    if reference["family"] != family:
        log.warning("The reference %s failed, so differences are from %s.", family, reference["name"])
    baseline = tests[reference["name"]]
    significance = with_holm_correction({name: difference_tests(table, baseline) for name, table in tests.items()})
    ranked = [
        {"rank": rank, **entry, "difference": nse_difference(tests[entry["name"]], baseline)}
        | {"tests": significance[entry["name"]]}
        for rank, entry in enumerate(sorted(entries, key=lambda entry: _standing(entry, "test")), start=1)
    ]
    chosen = by_validation[0]["name"] if by_validation[0]["validation"] else None
    verdict = comparison_verdict(next((entry for entry in ranked if entry["name"] == chosen), None), reference["name"])
    return {"reference": reference["name"], "chosen": chosen, "verdict": verdict, "models": ranked}


def _flat(comparison: dict[str, Any]) -> pd.DataFrame:
    repeated = len(comparison["seeds"]) > 1
    rows = [
        {key: entry[key] for key in ("rank", "name", "protocol")}
        | {"validation_nse": (entry["validation"] or {}).get("nse"), "nse": entry["test"]["nse"]}
        | {"reference": comparison["reference"]}
        | {f"difference_{key}": value for key, value in entry["difference"].items()}
        | {key: value for key, value in entry["test"].items() if not isinstance(value, dict)}
        | {f"training_{key}": (entry["training"] or {}).get(key) for key in ("nse", "rmse", "mae")}
        | {f"{key}_seed_std": (entry["test_spread"] or {}).get(key) for key in plain_text.HEADLINE_SCORES if repeated}
        | {f"validation_{key}": (entry["validation"] or {}).get(key) for key in ("kge", "rmse", "mae", "skill")}
        | entry["tests"]
        | {"error": None}
        for entry in comparison["models"]
    ]
    return pd.DataFrame([*rows, *comparison["failures"]])


def _by_river(comparison: dict[str, Any]) -> pd.DataFrame:
    """A row for each model, river and period."""
    rows = [
        {"name": entry["name"], "protocol": entry["protocol"], "series": river, "period": period} | scores
        for entry in comparison["models"]
        for period in ("test", "validation", "training")
        for river, scores in (entry[period] or {}).get("by_series", {}).items()
    ]
    return pd.DataFrame(rows)
