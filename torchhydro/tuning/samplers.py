"""How the next trial's values are chosen."""

import logging
from contextlib import suppress
from functools import partial
from itertools import islice
from math import floor
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, NSGAIISampler, RandomSampler, TPESampler
from optuna.search_space import intersection_search_space
from optuna.trial import FrozenTrial, TrialState

from torchhydro.config import Config
from torchhydro.config.space import Choices, Range, label
from torchhydro.config.tune import TuneConfig
from torchhydro.errors import TorchHydroError
from torchhydro.tuning.space import InvalidChoiceError, Parameter, SearchSpace, is_untuned

log = logging.getLogger("torchhydro")

_POINTS_PER_RANGE = 5
_LARGEST_GRID = 100_000


class _GeneticSampler(NSGAIISampler):
    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        # Only keys that every trial has are bred, and an untuned config that lies outside the space has none.
        shared = intersection_search_space([each for each in study.get_trials(deepcopy=False) if each.params])
        return {name: span for name, span in shared.items() if not span.single()}


def make_sampler(settings: TuneConfig, seed: int) -> BaseSampler:
    if settings.sampler == "tpe":
        return TPESampler(seed=seed, group=True)
    if settings.sampler == "nsga2":
        return _GeneticSampler(
            population_size=settings.population,
            crossover_prob=settings.crossover,
            mutation_prob=settings.mutation,
            seed=seed,
        )
    return RandomSampler(seed=seed)


def suggest(trial: optuna.Trial, parameter: Parameter) -> Any:
    """Ask Optuna for this trial's value of one `parameter`."""
    name, span = parameter.name, parameter.dimension
    if isinstance(span, Choices):
        return trial.suggest_categorical(name, list(span.values))
    if span.whole:
        return trial.suggest_int(name, int(span.low), int(span.high), log=span.log, step=int(span.step or 1))
    return trial.suggest_float(name, span.low, span.high, log=span.log, step=span.step)


class Proposer:
    """Decides each trial's values: the untuned config first, then a grid's points or the sampler's draws.

    The values depend only on the seed, the trial's number and the earlier trials. So a resumed sweep continues as it
    would have, and two workers never draw the same random numbers.
    """

    def __init__(self, space: SearchSpace, untuned: Config) -> None:
        """`untuned` is the sweep's config with the choices that `train` would make."""
        self._space, self._settings, self._seed = space, space.config.tune, space.config.seed
        self.untuned_settings, self.untuned_point = _locate(space, untuned)
        self._grid = _grid(space) if self._settings.sampler == "grid" else []
        self._rest_of_grid = [point for point in self._grid if point != self.untuned_point]
        if len(self._grid) > (trials := self._settings.trials):
            log.warning("The grid has %d points; tune.trials=%d tries a random part.", len(self._grid), trials)

    def budget(self, trials: list[FrozenTrial]) -> int:
        """The number of trials that the study should have in the end.

        If a grid fits within `tune.trials`, that is all its points, plus one if the untuned config is not among them.
        """
        if 0 < len(self._grid) <= self._settings.trials:
            return len(self._points(trials))
        return self._settings.trials

    def _points(self, trials: list[FrozenTrial]) -> list[dict[str, Any]]:
        # A study from an earlier release did not start with the untuned config.
        return self._grid if trials and not is_untuned(trials[0]) else [self.untuned_point, *self._rest_of_grid]

    def sampler(self, index: int) -> BaseSampler:
        """A sampler with a seed of its own for trial number `index`."""
        return make_sampler(self._settings, int(np.random.SeedSequence([self._seed, index]).generate_state(1)[0]))

    def fixed(self, study: optuna.Study, index: int) -> dict[str, Any]:
        """The values to enqueue for trial number `index`; empty if the study's own sampler is to draw them."""
        if self._grid:
            return self._points(study.get_trials(deepcopy=False))[index]
        if self._settings.sampler != "tpe":
            return {}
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
    """Every point of the space, in a seeded random order."""
    paths = list(islice(space.walk(_grid_points), _LARGEST_GRID + 1))
    if len(paths) > _LARGEST_GRID:
        raise _too_large()
    order = np.random.default_rng(space.config.seed).permutation(len(paths))
    return [{parameter.name: drawn for parameter, drawn in paths[at]} for at in order]


def _grid_points(parameter: Parameter) -> list[Any]:
    """The values that a grid tries for one `parameter`. A continuous or logarithmic range gives five."""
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


def _locate(space: SearchSpace, untuned: Config) -> tuple[dict[str, Any], dict[str, Any]]:
    """Find the `untuned` config in the search space.

    Returns its value for each searched config key, and the same as a point of the study. The point is empty if any
    value lies outside the space.
    """
    tree, settings, inside = untuned.model_dump(mode="json"), {}, []
    if len(input_lags := {entry.lags for entry in untuned.data.inputs or []}) == 1:
        tree["data"]["input_lags"] = input_lags.pop()

    def options(parameter: Parameter) -> list[Any]:
        value: Any = tree
        try:
            for step in parameter.key.split("."):
                value = value[int(step) if isinstance(value, list) else step]
        except (LookupError, TypeError, ValueError):
            value = None
        if parameter.key == "data.inputs":
            value = [entry["name"] for entry in value or []]
        settings[parameter.key], span = value, parameter.dimension
        if isinstance(span, Choices):
            inside.append(label(value) in span.values)
            return [label(value) if inside[-1] else next(iter(span.values))]
        inside.append(_is_within(span, value))
        return [(round(value) if span.whole else value) if inside[-1] else span.low]

    path = next(space.walk(options))
    return settings, {parameter.name: drawn for parameter, drawn in path} if all(inside) else {}


def _is_within(span: Range, value: Any) -> bool:
    if type(value) not in (int, float) or not span.low <= value <= span.high:
        return False
    steps = (value - span.low) / (span.step or 1)
    return abs(steps - round(steps)) < 1e-9 or not (span.step or span.whole)
