"""A sweep's progress on standard error: a bar on a terminal, and elsewhere a line per tenth of the trials."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from optuna.trial import FrozenTrial
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from torchhydro.config import Config
from torchhydro.report.text.plain_text import number
from torchhydro.tuning.final_round import ranked
from torchhydro.tuning.objective import is_maximized
from torchhydro.tuning.results import state_of
from torchhydro.tuning.worker import counted


@contextmanager
def progress(
    config: Config, budget: Callable[[list[FrozenTrial]], int]
) -> Iterator[Callable[[list[FrozenTrial]], None]]:
    """Yield a function to call with the study's trials whenever they change. `budget` gives their planned number."""
    objective, shown, on_terminal = config.tune.objective, config.training.progress, sys.stderr.isatty()
    columns = (TextColumn("trials"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(
        *columns, TextColumn("{task.description}"), console=Console(stderr=True), transient=True, refresh_per_second=2
    )
    task, tenths = bar.add_task("", total=None), {0}

    def show(trials: list[FrozenTrial]) -> None:
        done = Counter(state_of(trial) for trial in counted(trials) if trial.state.is_finished())
        facts = [f"{done[state]} {state}" for state in ("pruned", "failed") if done[state]]
        if best := ranked(trials, objective):
            facts.insert(0, f"best {objective} {number(best[0].value, ratio=is_maximized(objective))}")
        total = budget(trials)
        bar.update(task, total=total, completed=done.total(), description=", ".join(facts))
        if shown and not on_terminal and (tenth := 10 * done.total() // total) not in tenths:
            tenths.add(tenth)
            print(f"{done.total()} of {total} trials: {', '.join(facts)}", file=sys.stderr, flush=True)

    if shown and on_terminal:
        with bar:
            yield show
    else:
        yield show
