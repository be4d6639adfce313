"""Results as plain text, for the terminal and for CSV files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.data.calendar import show_time
from torchhydro.evaluation.references import standing, typical_standing
from torchhydro.reading import spreadsheet_safe
from torchhydro.report.charts.chart import with_unit
from torchhydro.report.text.verdict import REFERENCE_NAMES, listed, perfect_inputs, verdict

WHOLE_SERIES_WARNING = (
    "whole_series protocol: the record was decomposed together with its future, so these scores include look-ahead "
    "and will not hold in operation."
)
HEADLINE_SCORES = {"nse": "NSE", "kge": "KGE", "rmse": "RMSE", "mae": "MAE", "skill": "skill"}
BEST_HEADER = ("best reference", "skill over it")
_MOST_ROWS = 24
_CSV_ROWS = 20_000


def number(value: float | None, ratio: bool = False) -> str:
    """Format `value` with four significant digits or, if it is a `ratio` such as NSE, with three decimals."""
    if value is None or np.isnan(value):
        return "undefined"
    if ratio and abs(value) < 1e4:
        return f"{round(value, 3) + 0.0:.3f}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def score_cells(scores: dict[str, Any]) -> list[str]:
    """One forecast's `HEADLINE_SCORES`, formatted for a table."""
    return [number(scores[key], ratio=key not in ("rmse", "mae")) for key in HEADLINE_SCORES]


def forecast_names(scores: dict[str, Any], model: str) -> dict[str, str]:
    """The name to show for the model and for each reference, by their keys in `scores`."""
    return {"model": model} | {key: name for key, name in REFERENCE_NAMES.items() if key in scores}


def best_by_lead(scores: dict[str, Any]) -> dict[str, list[str]]:
    """For each lead, the two cells under `BEST_HEADER`: the best reference, and the model's skill over it."""
    typical = typical_standing([standing(river) for river in scores["by_series"].values()])
    return {str(at): [REFERENCE_NAMES[key], number(typical.skills[at], True)] for at, key in typical.references.items()}


def best_by_river(scores: dict[str, Any]) -> dict[str, list[str]]:
    """For each river, the two cells under `BEST_HEADER`: the best references, and the model's skill over them."""
    rivers = {name: standing(river) for name, river in scores["by_series"].items()}
    return {
        name: [
            ", ".join(REFERENCE_NAMES[key] for key in dict.fromkeys(river_standing.references.values())),
            number(river_standing.skill, True),
        ]
        for name, river_standing in rivers.items()
    }


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table for the terminal, with the first column aligned left and the others right."""
    lines = [[printable(cell) for cell in line] for line in [header, *rows]]
    widths = [max(len(line[at]) for line in lines) for at in range(len(header))]
    return "\n".join(
        "  "
        + "  ".join(
            cell.rjust(width) if at else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def first_rows(header: Sequence[str], rows: Sequence[Sequence[str]], file: str) -> str:
    """A table that is cut to fit a screen, with a line that says that `file` has the other rows."""
    more = f"\n  and {len(rows) - _MOST_ROWS} more in {file}" if len(rows) > _MOST_ROWS else ""
    return table(header, rows[:_MOST_ROWS]) + more


def printable(text: str) -> str:
    """`text` with "?" for each control character, so that a name from a file cannot disturb the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def to_csv(frame: pd.DataFrame) -> str:
    """`frame` as CSV text. Names from a user's file are escaped, so that a spreadsheet cannot run them as formulas."""
    return "".join(_csv_pieces(frame))


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write what `to_csv` gives to `path`, a piece at a time, to save memory."""
    with path.open("w", encoding="utf-8") as file:
        file.writelines(_csv_pieces(frame))


def _csv_pieces(frame: pd.DataFrame) -> Iterator[str]:
    times = frame.select_dtypes("datetime")
    daily = all((times[name] == times[name].dt.normalize()).all() for name in times)
    yield ",".join(map(_text_cell, frame.columns)) + "\n"
    for start in range(0, len(frame), _CSV_ROWS):
        columns = [_cells(column, daily) for _, column in frame.iloc[start : start + _CSV_ROWS].items()]
        yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _cells(column: pd.Series, daily: bool) -> list[str]:
    """Format one column. `DataFrame.to_csv` is too slow with a float format for millions of forecasts."""
    if column.dtype.kind == "f":
        return [f"{value:.10g}" if value == value else "" for value in column.to_numpy(float).tolist()]
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        texts = np.datetime_as_string(distinct.to_numpy(), unit="D" if daily else "s").tolist()
    else:
        texts = list(map(str if column.dtype.kind in "iub" else _text_cell, distinct))
    return np.array([*texts, ""], dtype=object)[codes].tolist()


def _text_cell(value: object) -> str:
    text = spreadsheet_safe(str(value))
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def leads_and_rivers(leads: int, rivers: int) -> str:
    """A suffix for the title of a table of scores, such as ", leads 1 to 3, median of 12 rivers"."""
    return (f", leads 1 to {leads}" if leads > 1 else "") + (f", median of {rivers} rivers" if rivers > 1 else "")


def held_out_words(result: dict[str, Any]) -> str:
    """A suffix for the title of test scores, if they are of rivers that were held out."""
    return ", held out from training" if result.get("held_out") else ""


def score_summary(metrics: dict[str, Any]) -> str:
    """The scores and the verdict that `train` and `backtest` print, from the content of `metrics.json`."""
    period = "test" if metrics["test"] else "validation"
    scores, warning = metrics[period], [WHOLE_SERIES_WARNING] if metrics["protocol"] != "causal" else []
    if not scores:
        return "\n".join([*warning, "No rows were held out, so there are no scores."])
    rivers, leads = scores["by_series"], scores["by_lead"]
    first, last = (show_time(time) for time in metrics["scored"][period])
    quantity = printable(with_unit(metrics["target"], metrics["unit"]))
    title = f"{quantity}, {period} period {first} to {last}, {scores['model']['n']:,} forecasts"
    title += leads_and_rivers(len(leads), len(rivers)) + (held_out_words(metrics) if period == "test" else "")
    names = forecast_names(scores, metrics["model"])
    parts = [
        *warning,
        title
        + "\n"
        + table(["", *HEADLINE_SCORES.values()], [[names[key], *score_cells(scores[key])] for key in names]),
    ]
    if len(rivers) > 1:
        parts.append(_breakdown("river", rivers, best_by_river(scores)))
    if len(leads) > 1:
        parts.append(_breakdown("lead", leads, best_by_lead(scores)))
    card = verdict(metrics)
    lines = [f"{card.label} {card.value}. {card.detail}"]
    # The intervals were calibrated on the validation rows, so their coverage there says nothing.
    if period == "test" and (interval := scores.get("interval")) and interval["coverage"] is not None:
        held = f"The {100 * interval['nominal']:g}% interval held {interval['coverage']:.1%} of the observations"
        highest = interval.get("coverage_highest")
        lines.append(held + ("." if highest is None else f", and {highest:.1%} for the highest tenth of forecasts."))
    if (inputs := metrics.get("inputs")) is not None:
        read = f", with {listed(inputs)}" if inputs else " alone; data.inputs adds other columns"
        lines.append(printable(f"The model reads {metrics['target']}{read}."))
    lines.append(printable(perfect_inputs(metrics.get("known_ahead", []), metrics.get("archived", []))))
    return "\n\n".join([*parts, "\n".join(filter(None, lines))])


def _breakdown(label: str, groups: dict[str, Any], best: dict[str, list[str]]) -> str:
    rows = [[name, *score_cells(group["model"]), *best[name]] for name, group in groups.items()]
    return first_rows([label, *HEADLINE_SCORES.values(), *BEST_HEADER], rows, "metrics.json")


def forecast_summary(forecast: pd.DataFrame) -> str:
    values = list(forecast.columns[forecast.columns.get_loc("predicted") :])
    many = forecast["series"].nunique() > 1
    rows = [
        ([row["series"]] if many else []) + [show_time(row["time"]), *(number(row[name]) for name in values)]
        for _, row in forecast.head(_MOST_ROWS).iterrows()
    ]
    more = f"\n  and {len(forecast) - _MOST_ROWS} more in forecast.csv" if len(forecast) > _MOST_ROWS else ""
    return "Next forecast\n" + table((["river"] if many else []) + ["time", *values], rows) + more


def fold_summary(folds: list[dict[str, Any]]) -> str:
    """A table of each fold's scores in a backtest, and a line for each fold that failed."""
    scored = [fold for fold in folds if fold["test"]]
    rows = [
        [
            f"{fold['fold']:>2} from {show_time(fold['start'])}",
            *score_cells(fold["test"]["model"]),
            number(fold["test"]["persistence"]["nse"], ratio=True),
            number(fold["test"]["ar"]["skill"], ratio=True),
        ]
        for fold in scored
    ]
    lines = [first_rows(["fold", *HEADLINE_SCORES.values(), "persistence NSE", "AR skill"], rows, "metrics.json")]
    lines += [
        printable(f"Fold {fold['fold']} is left out of the scores: {fold['error']}") for fold in folds if fold["error"]
    ]
    return "\n".join(lines)


def pretraining_summary(out: Path, metrics: dict[str, Any]) -> str:
    scores, rivers = metrics["validation"], metrics["rivers"]
    labels = {"skill_1": "skill, lead 1", "skill_7": "lead 7", "skill": "skill", "cover": "90% range holds"}
    labels = {key: label for key, label in labels.items() if any(name.startswith(f"{key}/") for name in scores)}
    labels["loss"] = "loss"
    summary = f"Pretrained on {rivers - len(metrics['held_out']):,} of {rivers:,} rivers."
    kinds = [name.partition("/")[2] for name in scores if name.startswith("loss/")]
    rows = [
        [kind.replace("_", " "), *(number(scores.get(f"{name}/{kind}"), ratio=True) for name in labels)]
        for kind in kinds
    ]
    if rows:
        summary += f" Means over those set aside:\n{table(['inputs', *labels.values()], rows)}"
    return f"{summary}\n\nSaved in {out}. To use it, add pretrained={out} to `forecast` or `train`."
