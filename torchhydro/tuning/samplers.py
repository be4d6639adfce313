"""How the next trial's values are chosen."""

import logging
from contextlib import suppress
from functools import partial
from itertools import islice
from math import floor
from typing import Any

import numpy as np
import optuna
from optuna.samplers import BaseSampler, NSGAIISampler, RandomSampler, TPESampler
from optuna.trial import TrialState

from torchhydro.config.space import Choices, Range, label
from torchhydro.config.tune import TuneConfig
from torchhydro.data.rivers import Rivers
from torchhydro.errors import TorchHydroError
from torchhydro.model.defaults import resolve
from torchhydro.tuning.quiet import without_notes
from torchhydro.tuning.space import InvalidChoiceError, Parameter, SearchSpace

log = logging.getLogger("torchhydro")

_POINTS_PER_RANGE = 5
_LARGEST_GRID = 100_000


def make_sampler(settings: TuneConfig, seed: int) -> BaseSampler:
    if settings.sampler == "tpe":
        return TPESampler(seed=seed, group=True)
    if settings.sampler == "nsga2":
        return NSGAIISampler(
            population_size=settings.population,
            crossover_prob=settings.crossover,
            mutation_prob=settings.mutation,
            seed=seed,
        )
    return RandomSampler(seed=seed)


def suggest(trial: optuna.Trial, parameter: Parameter) -> Any:
    name, span = parameter.name, parameter.dimension
    if isinstance(span, Choices):
        return trial.suggest_categorical(name, list(span.values))
    if span.whole:
        return trial.suggest_int(name, int(span.low), int(span.high), log=span.log, step=int(span.step or 1))
    return trial.suggest_float(name, span.low, span.high, log=span.log, step=span.step)


class Proposer:
    """What it proposes follows from the seed and the trials so far, so a sweep that is resumed goes on as it would
    have, and workers never draw the same numbers."""

    def __init__(self, space: SearchSpace, training: Rivers) -> None:
        self._space, self._training = space, training
        self._settings, self._seed = space.config.tune, space.config.seed
        self._grid = _grid(space) if self._settings.sampler == "grid" else None
        self.budget = min(self._settings.trials, len(self._grid)) if self._grid else self._settings.trials
        if self._grid and len(self._grid) > self.budget:
            log.warning("The grid has %d points; tune.trials=%d tries a random part.", len(self._grid), self.budget)

    def sampler(self, index: int) -> BaseSampler:
        return make_sampler(self._settings, int(np.random.SeedSequence([self._seed, index]).generate_state(1)[0]))

    def fixed(self, study: optuna.Study, index: int) -> dict[str, Any]:
        """The values of trial `index` that are not left to the study's own sampler."""
        if self._grid:
            return self._grid[index]
        if self._settings.sampler != "tpe":
            return {}
        if index == 0:
            return _own_values(self._space, self._training)
        failed = [trial for trial in study.get_trials(False, [TrialState.FAIL]) if "error" in trial.user_attrs]
        if not failed:
            return {}
        # TPE is blind to failures, and would keep exploring where they lie. A copy of the study shows them as pruned.
        copy = optuna.create_study(direction=study.direction, sampler=self.sampler(index))
        copy.add_trials(study.get_trials(False, [TrialState.COMPLETE, TrialState.PRUNED, TrialState.RUNNING]))
        copy.add_trials(
            optuna.create_trial(state=TrialState.PRUNED, params=trial.params, distributions=trial.distributions)
            for trial in failed
        )
        trial = copy.ask()
        with suppress(InvalidChoiceError):
            self._space.draw(partial(suggest, trial))
        return trial.params


def _grid(space: SearchSpace) -> list[dict[str, Any]]:
    paths = list(islice(space.walk(_grid_points), _LARGEST_GRID + 1))
    if len(paths) > _LARGEST_GRID:
        raise _too_large()
    order = np.random.default_rng(space.config.seed).permutation(len(paths))
    return [{parameter.name: drawn for parameter, drawn in paths[at]} for at in order]


def _grid_points(parameter: Parameter) -> list[Any]:
    span = parameter.dimension
    if isinstance(span, Choices):
        return list(span.values)
    if span.step or (span.whole and not span.log):
        step = span.step or 1
        if (steps := floor((span.high - span.low) / step + 1e-9)) > _LARGEST_GRID:
            raise _too_large()
        return [round(span.low + at * step, 12) for at in range(steps + 1)]
    points = (np.geomspace if span.log else np.linspace)(span.low, span.high, _POINTS_PER_RANGE).tolist()
    return list(dict.fromkeys(round(point) if span.whole else float(f"{point:.12g}") for point in points))


def _too_large() -> TorchHydroError:
    return TorchHydroError(f"The grid has over {_LARGEST_GRID:,} points. Narrow tune.space, or use tune.sampler=tpe.")


def _own_values(space: SearchSpace, training: Rivers) -> dict[str, Any]:
    """The value that `train` would use for each parameter, where the space holds it. TPE tries these first."""
    config = space.config
    with suppress(TorchHydroError), without_notes():
        config = resolve(config, training)
    tree, own = config.model_dump(mode="json"), {}

    def options(parameter: Parameter) -> list[Any]:
        value: Any = tree
        try:
            for step in parameter.key.split("."):
                value = value[int(step) if isinstance(value, list) else step]
        except (LookupError, TypeError, ValueError):
            value = None
        span = parameter.dimension
        if isinstance(span, Range):
            if type(value) in (int, float) and span.low <= value <= span.high and not span.step:
                own[parameter.name] = round(value) if span.whole else value
            return [span.low]
        own[parameter.name] = label(value) if label(value) in span.values else next(iter(span.values))
        return [own[parameter.name]]

    next(space.walk(options))
    return own
