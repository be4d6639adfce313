"""How much of a decomposition's gain is look-ahead: one model under both protocols, and without its layers."""

import logging
import shutil
from typing import Any

from torchhydro.config import Config
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.comparison import model_scores, nse_difference
from torchhydro.model.defaults import model_name
from torchhydro.report.pages.page import write_report
from torchhydro.report.text import plain_text
from torchhydro.utils.folders import kept_folder, refuse_to_replace, staged
from torchhydro.workflows.candidates import WITHOUT_LAYERS, RecordCache
from torchhydro.workflows.compare import heading, interval_text, shared_rows, title, write_predictions
from torchhydro.workflows.jobs import run_jobs, write_config, write_json
from torchhydro.workflows.parallel import Failure
from torchhydro.workflows.train import output_folder

log = logging.getLogger("torchhydro")

_RUNS: dict[str, dict[str, Any]] = {
    "whole_series": {"protocol": "whole_series", "pretrained": False},
    "causal": {"protocol": "causal", "pretrained": False},
    "no_decomposition": {"protocol": "causal", **WITHOUT_LAYERS},
}
_LABELS = {"whole_series": "whole_series, as published", "causal": "causal", "no_decomposition": "no decomposition"}
# Each is the NSE of the first run less that of the second.
_DIFFERENCES = {
    "apparent_gain": ("whole_series", "no_decomposition"),
    "look_ahead": ("whole_series", "causal"),
    "real_gain": ("causal", "no_decomposition"),
}
_NEGLIGIBLE = 0.0005  # rounds to 0.000


def audit(config: Config) -> str:
    out = output_folder(config, "-audit")
    refuse_to_replace(out, config.overwrite)
    records = RecordCache(config)
    own = records.resolved({})
    if not own.model.layers:
        raise TorchHydroError(
            f"This {config.model.head.type} model has no layers, so it has no look-ahead to audit. Give it one, as in "
            "model.layers=[vmd], or name a study: torchhydro audit wavelet_ets"
        )
    if config.training.start_from:
        raise TorchHydroError("An audit fits each of its three models afresh. Leave training.start_from out.")
    if own.pretrained:
        log.warning(
            "The pretrained part only ever decomposes the past, so the audit is of the part trained from nothing."
        )
    jobs = records.like_with_like([records.job(name, changes) for name, changes in _RUNS.items()])
    with staged(out, config.overwrite, identity="audit") as folder:
        done = {}
        results = dict(zip(_RUNS, run_jobs(jobs, config, folder), strict=True))
        if all(isinstance(results[name], Failure) for name in ("whole_series", "causal")):
            # The quick fit without layers is not worth a leftover folder.
            shutil.rmtree(kept_folder(folder), ignore_errors=True)
        for name, result in results.items():
            if isinstance(result, Failure):
                raise TorchHydroError(f"The audit's {name} run failed. {result.message}")
            done[name] = result
        tests, validations = shared_rows(done)
        found = heading(records, done, tests, validations) | {"model": model_name(done["causal"].config)}
        found |= {name: model_scores(table, config.flow_cuts) for name, table in tests.items()}
        found |= {name: nse_difference(tests[first], tests[second]) for name, (first, second) in _DIFFERENCES.items()}
        found["look_ahead_share"] = look_ahead_share(found)
        found["verdict"] = verdict(found)

        write_json(folder / "audit.json", found)
        write_predictions(folder, done, tests)
        write_config(folder / "config.yaml", config)
        write_report(folder)
    return f"{_summary(found)}\n\nSaved in {out}"


def look_ahead_share(found: dict[str, Any]) -> float | None:
    """The part of the apparent gain that does not survive, from 0 to 1. None where there is no gain to explain."""
    apparent, real = found["apparent_gain"]["nse"], found["real_gain"]["nse"]
    if apparent is None or real is None or apparent < _NEGLIGIBLE:
        return None
    return min(1.0, max(0.0, 1 - real / apparent))


def verdict(found: dict[str, Any]) -> str:
    if any(found[name]["nse"] is None for name in _DIFFERENCES):
        return "The river never changed in the test period, so NSE is undefined. Choose another split.test."
    whole, causal, plain = (plain_text.number(found[name]["nse"], ratio=True) for name in _RUNS)
    share, ahead, real = found["look_ahead_share"], found["look_ahead"], found["real_gain"]
    if abs(ahead["nse"]) < _NEGLIGIBLE:
        first = f"There is no look-ahead in this score: both protocols give an NSE of {causal}."
    elif share is None:
        first = f"Even on the whole series the decomposition gains nothing: an NSE of {whole}, and {plain} without it."
    else:
        part = "All" if share > 0.995 else "None" if share < 0.005 else f"{share:.0%}"
        first = (
            f"On the whole series the decomposition seems to raise NSE from {plain} to {whole}. "
            f"{part} of that gain is look-ahead"
        )
        first += "." if share < 0.005 or _is_clear(ahead) else ", though on so few rows it could also be chance."
    if not _is_clear(real) or abs(real["nse"]) < _NEGLIGIBLE:
        effect = "makes no clear difference"
    else:
        effect = "helps" if real["nse"] > 0 else "does harm"
    return f"{first} In a real forecast the decomposition {effect}: an NSE of {causal} with it, and {plain} without."


def _is_clear(difference: dict[str, Any]) -> bool:
    return difference["low"] is not None and not difference["low"] <= 0 <= difference["high"]


def _summary(found: dict[str, Any]) -> str:
    scores = [[label, *plain_text.score_cells(found[name])] for name, label in _LABELS.items()]
    differences = [
        [
            name.replace("_gain", " gain").replace("_", "-"),
            plain_text.number(found[name]["nse"], True),
            interval_text(found[name]),
        ]
        for name in _DIFFERENCES
    ]
    return "\n\n".join(
        [
            f"{title(found)}\n{plain_text.table([found['model'], *plain_text.HEADLINE_SCORES.values()], scores)}",
            plain_text.table(["", "NSE", "95% interval"], differences),
            found["verdict"],
        ]
    )
