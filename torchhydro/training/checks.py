"""Records that cannot be learnt from, each with its cause."""

import logging
from dataclasses import replace

import numpy as np

from torchhydro.data.calendar import show_time, time_grid
from torchhydro.data.panel import InputLayout, build_panel
from torchhydro.data.rivers import Rivers
from torchhydro.data.scaling import RiverScale
from torchhydro.data.splits import Periods
from torchhydro.errors import TorchHydroError

log = logging.getLogger("torchhydro")

FEWEST_ROWS = 8


def drop_unusable_rivers(rivers: Rivers, problems: dict[str, str]) -> Rivers:
    """One river's problem is an error; among many, that river is left out and the user is told."""
    if len(problems) == len(rivers.frames):
        name, problem = next(iter(problems.items()))
        raise TorchHydroError(problem if len(problems) == 1 else f"No river can be learnt. {name}: {problem}")
    for name, problem in problems.items():
        log.warning("%s is left out. %s", name, problem)
    return replace(rivers, frames={name: frame for name, frame in rivers.frames.items() if name not in problems})


def refuse_empty_side(rivers: Rivers, held_out: list[str]) -> None:
    """Rivers that were left out may have been all those to train on, or all those to test on."""
    count = sum(name in held_out for name in rivers.frames)
    if held_out and count in (0, len(rivers.frames)):
        raise TorchHydroError(
            f"No usable river is left to {'train' if count else 'test'} on. Choose other rivers for split.held_out."
        )


def empty_or_constant(rivers: Rivers, periods: Periods) -> dict[str, str]:
    problems = {}
    period = f"in the training period (before {show_time(periods.validation)})"
    for name, frame in rivers.frames.items():
        training = frame.iloc[: frame.index.searchsorted(periods.validation)]
        target = training.iloc[:, 0]
        if empty := [column for column in training if not training[column].count()]:
            problems[name] = f"'{empty[0]}' has no values {period}. Use another column, or move split.validation later."
        elif target.min() == target.max() and target.count() > 1:
            problems[name] = (
                f"The target '{target.name}' is constant at {target.min():g} {period}, so there is nothing to learn. "
                "Check data.target, or move split.validation later."
            )
    return problems


def too_short(rivers: Rivers, periods: Periods, layout: InputLayout, scales: dict[str, RiverScale]) -> dict[str, str]:
    problems = {}
    needed = layout.window + layout.horizon + FEWEST_ROWS - 1
    grid = time_grid(periods.start, periods.end, step=rivers.step, inclusive="left")
    training_share = grid.searchsorted(periods.validation) / len(grid)
    for name, frame in rivers.before(periods.validation).frames.items():
        panel = build_panel(replace(rivers, frames={name: frame}), layout, {name: scales[name]})
        targets = panel.targets(panel.origins(None, periods.validation), periods.validation)
        if (~np.isnan(targets)).sum(0).min() >= FEWEST_ROWS:
            continue
        span = panel.spans[0]
        if (have := span.stop - span.start) < needed:
            problems[name] = (
                f"The record is too short: a window of {layout.window} steps and a horizon of {layout.horizon} need "
                f"{needed} steps for training, or about {int(np.ceil(needed / training_share)) + 1} in all with this "
                f"split, and training has {have}. Use a longer record, or fewer levels, fewer lags or a shorter "
                "model.window."
            )
        else:
            problems[name] = (
                f"Gaps leave fewer than {FEWEST_ROWS} training rows with all their lags and a value to forecast. Raise "
                f"data.max_gap (now {layout.max_gap}), drop sparse inputs, or set data.resample."
            )
    return problems
