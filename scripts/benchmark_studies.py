"""Each study's comparison under both protocols, as the tables of docs/reference/accuracy.md.

python scripts/benchmark_studies.py [STUDY ...] [key=value ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from torchhydro.report.text.plain_text import number

STUDIES = ["modwt_svm", "wavelet_lssvm", "spa_denoising", "ssa_vmd_ebt_svm", "wavelet_ets", "wavelet_ets_monthly"]
PROTOCOLS = ["whole_series", "causal"]


def run(study: str, protocol: str, settings: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out")
        command = [
            sys.executable,
            "-m",
            "torchhydro",
            "compare",
            study,
            *settings,
            f"protocol={protocol}",
            f"out={out}",
        ]
        wall, cpu = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        wall, cpu = time.perf_counter() - wall, sum(os.times()[2:4]) - cpu
        found = json.loads((out / "comparison.json").read_text(encoding="utf-8"))
    print(f"{study}, {protocol}: {len(found['models'])} models in {wall:.0f} s ({cpu:.0f} s of CPU)")
    if found["failures"]:
        sys.exit("\n".join(f"{entry['name']} failed: {entry['error']}" for entry in found["failures"]))
    return found


def best_variants(found: dict[str, Any]) -> dict[str, Any]:
    """Of each listed model, the variant with the best validation NSE."""
    ranked = sorted(found["models"], key=lambda entry: (entry["validation"] or {}).get("nse") or 0)
    return {entry["family"]: entry for entry in ranked}


def cells(entry: dict[str, Any], reference: str) -> list[str]:
    variant = " ".join(word.partition("=")[2] for word in entry["name"].removeprefix(entry["family"]).split())
    low, high = (number(entry["difference"][end], ratio=True) for end in ("low", "high"))
    return [
        number(entry["test"]["nse"], ratio=True) + (f" ({variant})" if variant else ""),
        "reference" if entry["name"] == reference else f"{low} to {high}",
    ]


def main(words: list[str]) -> None:
    settings = [word for word in words if "=" in word]
    for study in [word for word in words if word not in settings] or STUDIES:
        runs = [run(study, protocol, settings) for protocol in PROTOCOLS]
        variants = [best_variants(found) for found in runs]
        print(f"{runs[0]['rows']} test rows, {' to '.join(time[:10] for time in runs[0]['scored']['test'])}\n")
        print("| model | NSE, whole series | gain | NSE, causal | gain |\n|---|---|---|---|---|")
        for family in sorted(variants[0], key=lambda family: variants[0][family]["rank"]):
            pairs = zip(variants, runs, strict=True)
            row = [cell for best, found in pairs for cell in cells(best[family], found["reference"])]
            print(f"| {' | '.join([family, *row])} |")
        print(flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
