"""Score forecasts that were issued, ours or anyone's, against what the river then did."""

import json
import logging
from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchhydro.config import Config
from torchhydro.config.loading import Overrides
from torchhydro.data.calendar import show_time
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.evaluation.extremes import choose_levels
from torchhydro.evaluation.verification import RANGE, event_scores, lead_scores
from torchhydro.model.flood_levels import Above, levels_or_configured
from torchhydro.report.pages.page import write_report
from torchhydro.report.text.plain_text import write_csv
from torchhydro.report.text.verification_text import verification_summary
from torchhydro.results.issued import RiverRows, read_sources
from torchhydro.results.result import Destination, Out, Result, workflow_config
from torchhydro.utils.folders import atomic_folder, refuse_to_replace

log = logging.getLogger("torchhydro")

_COUNTS = ("n", "events", "hits", "misses", "false_alarms")


class Verification(Result):
    """What `verify` returns. It prints as the command does.

    Attributes:
        table: A row for each `source` and `lead`, with `n`, `skill`, `crps`, `coverage` and more, and the `hits`,
            `misses` and `false_alarms` at the lowest level. With many rivers, scores are medians and counts are sums.
        by_series: The same for each river.
        events: A row for each river, source, `level` and lead, with those counts and the Brier score.
        ranks: A row for each river, source and lead, with the share of observations in each tenth of the forecast.
    """

    by_series: pd.DataFrame
    events: pd.DataFrame
    ranks: pd.DataFrame


def verify(
    forecasts: Any,
    data: Any = None,
    overrides: Overrides = (),
    *,
    above: Above = (),
    start: Any = None,
    end: Any = None,
    out: Out = None,
    **read_options: Any,
) -> Verification:
    """Score forecasts against a record, side by side on the origins and leads that all of them have.

    Args:
        forecasts: A file, a folder or a DataFrame; a list of these; or a mapping of names to them. Each may be an
            archive of ours, a run folder, a table from `predict` or `hindcast`, or anyone's forecasts as
            `data.forecasts` takes them.
        data: The record of what was observed. By default `data.path`.
        overrides: Dotted keys, as `["data.target=flow"]` or `{"data.target": "flow"}`.
        above: Flood levels, or a mapping of rivers to theirs. By default those passed 5% and 1% of the time.
        start: Leave out forecasts of times before this.
        end: Leave out forecasts of this time and later.
        out: The folder to write, or True for a new one under `runs/`.
        read_options: `target` and the keys of `read_record`, for the record.

    Returns:
        A result whose `table` has a row for each source and lead.
    """
    config = workflow_config(None, data, overrides, out)
    config = config.updated({f"data.{key}": value for key, value in read_options.items()})
    if data is None and config.data.path is None and "example" not in config.data.model_fields_set:
        raise TorchHydroError("Name the record of what was observed: torchhydro verify FORECASTS --data RECORD")
    destination, period = Destination(config, out, "-verify"), (_time(start, "start"), _time(end, "end"))
    refuse_to_replace(destination.path, config.overwrite)
    rivers = load_rivers(config.data.model_copy(update={"inputs": [], "forecasts": None}), data)
    levels = levels_or_configured(above, config, list(rivers.frames))
    sources = read_sources(forecasts, config.data, rivers)
    parts = [
        part for river in rivers.frames for part in _score_river(river, rivers, sources, levels[river], period, config)
    ]
    if not parts:
        raise TorchHydroError(_why_no_rows(rivers, sources))
    by_series, events, ranks, rows = (pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True))
    how = {name: "sum" if name in _COUNTS else "median" for name in by_series.columns[3:]}
    table = by_series.groupby(["source", "lead"], sort=False).agg(how).reset_index()
    facts = {
        "target": rivers.target,
        "unit": rivers.units.get(rivers.target),
        "step": rivers.step,
        "rivers": list(rows["series"].unique()),
        "scored": [rows["time"].min().isoformat(), rows["time"].max().isoformat()],
        **{name: _as_json(frame) for name, frame in {"scores": table, "events": events, "ranks": ranks}.items()},
    }
    with atomic_folder(destination.path, config.overwrite) as folder:
        for name, frame in {"scores": by_series, "events": events, "ranks": ranks, "predictions": rows}.items():
            write_csv(frame, folder / f"{name}.csv")
        _write_report(facts, folder)
    result = Verification(destination, table, verification_summary(facts), "skill_by_lead")
    result.by_series, result.events, result.ranks = by_series, events, ranks
    return result


def _score_river(
    river: str,
    rivers: Rivers,
    sources: dict[str, dict[str, RiverRows]],
    levels: Sequence[float],
    period: tuple[pd.Timestamp, pd.Timestamp],
    config: Config,
) -> Iterator[tuple[pd.DataFrame, ...]]:
    """For each source: its scores, its events, its ranks, and the rows that they come from."""
    record = rivers.frames[river].iloc[:, 0]
    last = (record.ffill(limit=config.data.max_gap) if config.data.max_gap else record).to_numpy()
    wanted = record.where((record.index >= period[0]) & (record.index < period[1])).to_numpy()
    each = {name: by_river[river] for name, by_river in sources.items()}
    each = {name: rows.take(rows.origin + rows.lead < len(record)) for name, rows in each.items()}
    each = {
        name: rows.take(~np.isnan(wanted[rows.origin + rows.lead] + last[rows.origin])) for name, rows in each.items()
    }
    if not len(common := reduce(np.intersect1d, (rows.keys for rows in each.values()))):
        if len(rivers.frames) > 1 and any(len(rows.lead) for rows in each.values()):
            log.warning("%s is left out, as the sources have no forecast of it in common.", river)
        return
    floods = [level.value for level in choose_levels(record, levels) if level.kind == "flood"]
    for source, every_row in each.items():
        origin, lead, issued = every_row.take(np.isin(every_row.keys, common))
        observed, scores, events, ranks = wanted[origin + lead], [], [], []
        for at in np.unique(lead):
            rows, labels = lead == at, {"series": river, "source": source, "lead": int(at)}
            counts = [event_scores(issued[rows], observed[rows], origin[rows], level) for level in floods]
            events += [labels | {"level": level} | own for level, own in zip(floods, counts, strict=True)]
            lowest = {name: counts[0][name] for name in _COUNTS[2:]}
            scores.append(labels | lead_scores(issued[rows], observed[rows], last[origin[rows]]) | lowest)
            shares = issued[rows].rank_shares(observed[rows])
            ranks += [labels | {f"tenth_{n}": share for n, share in enumerate(shares, 1)}] if issued.has_range else []
        table = {"series": river, "model": source, "origin": record.index[origin], "time": record.index[origin + lead]}
        table |= {"lead": lead, "observed": observed, "predicted": issued.mean}
        table |= dict(zip(("q05", "q95"), issued.quantiles(RANGE).T, strict=True))
        numbers = pd.DataFrame(scores).astype({name: float for name in list(scores[0])[3:] if name not in _COUNTS})
        yield numbers, pd.DataFrame(events), pd.DataFrame(ranks), pd.DataFrame(table)


def _why_no_rows(rivers: Rivers, sources: dict[str, dict[str, RiverRows]]) -> str:
    index, spans = max((frame.index for frame in rivers.frames.values()), key=len), []
    for name, by_river in sources.items():
        times = [
            rivers.frames[river].index[0] + int(origin) * index.freq
            for river, rows in by_river.items()
            for origin in (*rows.origin[:1], *rows.origin[-1:])
        ]
        span = f"has origins from {show_time(min(times))} to {show_time(max(times))}" if times else "has none within it"
        spans.append(f"{name} {span}")
    mend = ", or verify the sources one at a time" if len(sources) > 1 else ""
    return (
        f"There is no forecast{' that every source has' if mend else ''} of a time that was observed, within any start "
        f"and end. The record runs from {show_time(index[0])} to {show_time(index[-1])}; {'; '.join(spans)}. Give a "
        f"record that covers the forecasts{mend}."
    )


def _time(given: Any, name: str) -> pd.Timestamp:
    if given is None:
        return pd.Timestamp("0001-01-02" if name == "start" else "9999-01-01")
    if pd.isna(time := pd.to_datetime(given, format="ISO8601" if isinstance(given, str) else None, errors="coerce")):
        raise TorchHydroError(f"The {name} '{given}' is not a date. Write it as 2020-03-31 or 2020-03-31T12:00.")
    return time.tz_localize(None)


def _as_json(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return list(json.loads(frame.to_json(orient="records", double_precision=15)))


def _write_report(facts: dict[str, Any], folder: Path) -> None:
    (folder / "verification.json").write_text(json.dumps(facts, allow_nan=False), encoding="utf-8")
    write_report(folder)
