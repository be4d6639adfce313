"""`audit` fits one model under both protocols and without its layers, to measure how much of its gain is look-ahead."""

import logging
import shutil
from typing import Any

import pandas as pd

from torchhydro.config.loading import ConfigSource, Overrides
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.comparison import model_scores, nse_difference
from torchhydro.model.config_defaults import model_name
from torchhydro.report.pages.page import write_report
from torchhydro.report.text.audit_text import NEGLIGIBLE, audit_summary, audit_verdict
from torchhydro.results.result import Destination, Out, Result, workflow_config
from torchhydro.utils.folders import atomic_folder, refuse_to_replace, resume_folder
from torchhydro.workflows.candidates import WITHOUT_LAYERS, RecordCache
from torchhydro.workflows.compare import heading, shared_rows, write_predictions
from torchhydro.workflows.jobs import run_jobs, write_config, write_json
from torchhydro.workflows.parallel import Failure

log = logging.getLogger("torchhydro")

_RUNS: dict[str, dict[str, Any]] = {
    "whole_series": {"protocol": "whole_series", "pretrained": False},
    "causal": {"protocol": "causal", "pretrained": False},
    "no_decomposition": {"protocol": "causal", **WITHOUT_LAYERS},
}
# Each is the NSE of the first run minus that of the second.
_DIFFERENCES = {
    "apparent_gain": ("whole_series", "no_decomposition"),
    "look_ahead": ("whole_series", "causal"),
    "real_gain": ("causal", "no_decomposition"),
}


def audit(config: ConfigSource = None, data: Any = None, overrides: Overrides = (), *, out: Out = None) -> Result:
    """Measure how much of a decomposition's gain is look-ahead.

    Args:
        config: A YAML file, a bundled config's name, or a mapping. The defaults if left out.
        data: A file, a folder, a DataFrame, or a mapping of river names to DataFrames. By default `data.path`.
        overrides: Dotted keys to change, as `["horizon=3"]` or `{"horizon": 3}`.
        out: The folder to write, or True for a new one under `runs/`. By default the config's `out`, if it has one.

    Returns:
        A result whose `table` scores the model on the whole series, causally, and without its layers.
    """
    config = workflow_config(config, data, overrides, out)
    destination = Destination(config, out, "-audit")
    refuse_to_replace(destination.path, config.overwrite)
    records = RecordCache(config, data)
    resolved = records.resolved({})
    if not resolved.model.layers:
        raise TorchHydroError(
            f"This {config.model.head.type} model has no layers, so it has no look-ahead to audit. Give it one, as in "
            "model.layers=[vmd], or name a study: torchhydro audit wavelet_ets"
        )
    if config.training.start_from:
        raise TorchHydroError("An audit fits each of its three models afresh. Leave training.start_from out.")
    if resolved.pretrained:
        log.warning(
            "The pretrained part only ever decomposes the past, so the audit is of the part trained from nothing."
        )
    jobs = records.like_with_like([records.job(name, changes) for name, changes in _RUNS.items()])
    with atomic_folder(destination.path, config.overwrite, identity="audit") as folder:
        forecasts = {}
        results = dict(zip(_RUNS, run_jobs(jobs, config, folder), strict=True))
        if all(isinstance(results[name], Failure) for name in ("whole_series", "causal")):
            # The quick fit without layers is not worth a leftover folder.
            shutil.rmtree(resume_folder(folder), ignore_errors=True)
        for name, result in results.items():
            if isinstance(result, Failure):
                raise TorchHydroError(f"The audit's {name} run failed. {result.message}")
            forecasts[name] = result
        tests, validations = shared_rows(forecasts)
        findings: dict[str, Any] = heading(records, forecasts, tests, validations) | {
            "model": model_name(forecasts["causal"].config)
        }
        findings |= {name: model_scores(table, config.flow_cuts) for name, table in tests.items()}
        findings |= {
            name: nse_difference(tests[first], tests[second]) for name, (first, second) in _DIFFERENCES.items()
        }
        findings["look_ahead_share"] = look_ahead_share(findings)
        findings["verdict"] = audit_verdict(findings)

        write_json(folder / "audit.json", findings)
        write_predictions(folder, forecasts, tests)
        write_config(folder / "config.yaml", config)
        write_report(folder)
    scores = {
        name: {key: value for key, value in findings[name].items() if not isinstance(value, dict)} for name in _RUNS
    }
    table = pd.DataFrame.from_dict(scores, orient="index").rename_axis("run")
    return Result(destination, table, audit_summary(findings), "nse")


def look_ahead_share(findings: dict[str, Any]) -> float | None:
    """The share of the apparent gain in NSE that is look-ahead, from 0 to 1, or None if that gain is negligible.

    `findings` is the content of `audit.json`.
    """
    apparent, real = findings["apparent_gain"]["nse"], findings["real_gain"]["nse"]
    if apparent is None or real is None or apparent < NEGLIGIBLE:
        return None
    return min(1.0, max(0.0, 1 - real / apparent))
