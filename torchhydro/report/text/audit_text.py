"""Puts the content of `audit.json`, which is the `audit` argument here, into words."""

from typing import Any

from torchhydro.report.text import plain_text
from torchhydro.report.text.comparison_text import scored_title
from torchhydro.report.text.wording import between

NEGLIGIBLE = 0.0005  # rounds to 0.000
_LABELS = {"whole_series": "whole_series, as published", "causal": "causal", "no_decomposition": "no decomposition"}
_DIFFERENCES = {"apparent_gain": "apparent gain", "look_ahead": "look-ahead", "real_gain": "real gain"}


def audit_verdict(audit: dict[str, Any]) -> str:
    """A few sentences on how much of the gain is look-ahead, and whether the decomposition helps a real forecast."""
    if any(audit[name]["nse"] is None for name in _DIFFERENCES):
        return "The river never changed in the test period, so NSE is undefined. Choose another split.test."
    whole, causal, plain = (plain_text.number(audit[name]["nse"], ratio=True) for name in _LABELS)
    share, look_ahead, real = audit["look_ahead_share"], audit["look_ahead"], audit["real_gain"]
    if abs(look_ahead["nse"]) < NEGLIGIBLE:
        first = f"There is no look-ahead in this score: both protocols give an NSE of {causal}."
    elif share is None:
        first = f"Even on the whole series the decomposition gains nothing: an NSE of {whole}, and {plain} without it."
    else:
        part = "All" if share > 0.995 else "None" if share < 0.005 else f"{share:.0%}"
        first = (
            f"On the whole series the decomposition seems to raise NSE from {plain} to {whole}. "
            f"{part} of that gain is look-ahead"
        )
        first += "." if share < 0.005 or _is_clear(look_ahead) else ", though on so few rows it could also be chance."
    if not _is_clear(real) or abs(real["nse"]) < NEGLIGIBLE:
        effect = "makes no clear difference"
    else:
        effect = "helps" if real["nse"] > 0 else "does harm"
    return f"{first} In a real forecast the decomposition {effect}: an NSE of {causal} with it, and {plain} without."


def _is_clear(difference: dict[str, Any]) -> bool:
    """Whether the 95% interval of this difference in NSE excludes zero."""
    return difference["low"] is not None and not difference["low"] <= 0 <= difference["high"]


def audit_summary(audit: dict[str, Any]) -> str:
    """What `torchhydro audit` prints: the scores, their differences and the verdict."""
    scores = [[label, *plain_text.score_cells(audit[name])] for name, label in _LABELS.items()]
    differences = [
        [
            label,
            plain_text.number(audit[name]["nse"], True),
            between(audit[name]),
        ]
        for name, label in _DIFFERENCES.items()
    ]
    return "\n\n".join(
        [
            scored_title(audit)
            + "\n"
            + plain_text.table([audit["model"], *plain_text.HEADLINE_SCORES.values()], scores),
            plain_text.table(["", "NSE", "95% interval"], differences),
            audit["verdict"],
        ]
    )
