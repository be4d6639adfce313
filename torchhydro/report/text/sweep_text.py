"""Puts the content of `sweep.json`, which is the `sweep` argument here, into words."""

from textwrap import fill
from typing import Any

from torchhydro.config.space import label
from torchhydro.report.text import plain_text
from torchhydro.report.text.wording import counted

Sweep = dict[str, Any]

_LINE = 120


def sweep_summary(sweep: Sweep) -> str:
    where = "validation" if sweep["folds"] == 1 else f"{sweep['folds']}-fold"
    header, rows = settings_table(sweep)
    return (
        f"{counted(sweep['trials'], 'trial')}: {states(sweep)}.\n{fill(what_tuning_gained(sweep), _LINE)}\n"
        f"The chosen config has a {where} {sweep['objective']} of {score_text(sweep, sweep['best_value'])}.\n"
        f"{plain_text.table(header, rows)}"
    )


def states(sweep: Sweep) -> str:
    """How many trials ended in each state, such as "41 complete, 9 pruned"."""
    return ", ".join(f"{count} {state}" for state, count in sorted(sweep["states"].items()))


def score_text(sweep: Sweep, value: float | None) -> str:
    """Format a `value` of the sweep's objective."""
    return plain_text.number(value, ratio=sweep["direction"] == "maximize")


def settings_table(sweep: Sweep) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table of the chosen settings, with the untuned ones beside them if a trial won."""
    chosen, untuned = sweep["best_params"], sweep.get("untuned_params")
    if untuned is None or sweep["kept_untuned"]:
        return ["setting", "chosen"], [[key, _setting(value)] for key, value in chosen.items()]
    rows = [[key, _setting(value), _setting(untuned[key]) if key in untuned else ""] for key, value in chosen.items()]
    return ["setting", "chosen", "untuned"], rows


def winning_entry(sweep: Sweep) -> dict[str, Any] | None:
    """The final round's entry for the trial that beat the untuned config, or None if none did."""
    final = sweep.get("final_round") or {"finalists": []}
    return next((entry for entry in final["finalists"] if entry["trial"] == final["winner"]), None)


def what_tuning_gained(sweep: Sweep) -> str:
    """A few sentences on whether any trial clearly beat the untuned config, and by how much."""
    final, nothing = sweep.get("final_round"), "Tuning gained nothing, so the untuned config is kept."
    if final is None:
        if sweep.get("kept_untuned"):
            return f"{nothing} No trial scored better."
        why = "could not be fitted" if sweep.get("finalists") else "was not fitted again beside it"
        return f"Trial {sweep['best_trial']} scored best. Its gain is not known, as the untuned config {why}."
    blocks = counted(len(final["blocks"]), "period")
    if winner := winning_entry(sweep):
        return (
            f"Tuning gained {score_text(sweep, winner['gain'])} in {sweep['objective']}: fitted again with a new seed, "
            f"trial {winner['trial']} beat the untuned config on {_won(winner)} of {blocks} before the test period. "
            f"A gain of up to {score_text(sweep, winner['needed'])} could be chance."
        )
    if not final["finalists"]:
        return f"{nothing} The best trials could not be fitted again on {blocks} before the test period."
    best = max(final["finalists"], key=lambda entry: entry["gain"])
    return (
        f"{nothing} Of the best trials, fitted again with a new seed, none was clearly better. The closest, trial "
        f"{best['trial']}, won {_won(best)} of {blocks} before the test period, with a mean gain in "
        f"{sweep['objective']} of {score_text(sweep, best['gain'])}; up to {score_text(sweep, best['needed'])} could "
        "be chance."
    )


def _won(entry: dict[str, Any]) -> int:
    """The number of periods on which this finalist beat the untuned config."""
    return sum(gain > 0 for gain in entry["gains"])


def _setting(value: Any) -> str:
    if value is None:
        return "default"
    return plain_text.number(value) if isinstance(value, float) else str(label(value))
