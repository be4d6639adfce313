"""The models of a comparison: those listed, crossed with the grid, each checked before any is fitted."""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

from torchhydro import registry
from torchhydro.config import Config
from torchhydro.config.compare import CompareConfig
from torchhydro.config.reading import ReadOptions
from torchhydro.data.calendar import step_days
from torchhydro.data.loading import load_rivers
from torchhydro.data.rivers import Rivers
from torchhydro.data.splits import split_periods, with_held_out_names
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.model.config_defaults import model_name, resolve
from torchhydro.training import checks, fine_tuning
from torchhydro.workflows.jobs import Job, held_notes

log = logging.getLogger("torchhydro")

WITHOUT_LAYERS: dict[str, Any] = {
    "model.layers": [],
    "model.window": None,
    "training.start_from": None,
    "pretrained": False,
}
_REFERENCES = ("persistence", "climatology", "ar", "ets")
_MOST_MODELS = 2000
_OWN_SECTIONS = ("model", "training", "data", "protocol", "seed", "pretrained")
_SHARED_DATA = (
    "path",
    "example",
    "forecasts",
    "target",
    "resample",
    "aggregate",
    "min_coverage",
    "attribute_table",
    *ReadOptions.model_fields,
)
_LAYER_KEY = re.compile(r"model\.layers\.(\d+)\.(\w+)")
_HEAD_SETTING = re.compile(r"model\.head\.(?!type$)(\w+)")


@dataclass(frozen=True)
class Candidate:
    name: str
    family: str
    """The listed model of which it is a variant."""
    changes: dict[str, Any]
    """The keys in which it differs from the config."""
    is_listed: bool = True
    """False for a reference that was added unasked. It has nothing random, so one seed is enough for it."""


class RecordCache:
    """A config's records, read once for each set of inputs that a model asks for."""

    def __init__(self, config: Config, data: Any = None) -> None:
        self.config, self._data = config, data
        self._read: dict[tuple[Any, ...], Rivers] = {}
        self._noted: set[str] = set()
        job = self.job("", {})
        self.rivers, self.held_out = job.rivers, job.config.split.held_out_names
        self.config = config.at_step(step_days(self.rivers.step))
        self.periods = split_periods(self.rivers, config.split)
        if self.periods.test == self.periods.end:
            raise TorchHydroError("split.test = 0 leaves nothing to score. Give a date, or a share such as 0.25.")
        with held_notes():
            checks.drop_unusable_rivers(self.rivers, checks.empty_or_constant(self.rivers, self.periods))

    def described(self) -> dict[str, Any]:
        rivers, target = self.rivers, self.rivers.columns[0]
        return {
            "target": target,
            "unit": rivers.units.get(target),
            "step": rivers.step,
            "data_hash": rivers.fingerprint(),
            **({"archived": rivers.archived} if rivers.archived else {}),
            **({"held_out": self.held_out} if self.held_out else {}),
        }

    def job(self, name: str, changes: dict[str, Any]) -> Job:
        config = self.config.updated(changes)
        base = fine_tuning.read_base(config)
        config = fine_tuning.inherit(config, base)
        inputs = None if config.data.inputs is None else tuple(entry.name for entry in config.data.inputs)
        columns = inputs, tuple(config.data.attributes or ())
        if columns not in self._read:
            with held_notes() as notes:
                self._read[columns] = load_rivers(config.data, self._data)
            for note in notes:
                if note not in self._noted:
                    log.warning("%s", note)
            self._noted.update(notes)
        rivers = self._read[columns]
        return Job(name, with_held_out_names(config.at_step(step_days(rivers.step)), rivers), rivers, base)

    def resolved(self, changes: dict[str, Any]) -> Config:
        """The model's choices on one river, which is enough to show keys that do not fit together."""
        job = self.job("", changes)
        for name, frame in job.rivers.frames.items():
            river = replace(job.rivers, frames={name: frame})
            if not checks.empty_or_constant(river, self.periods):
                with held_notes():
                    inherited = job.base.config if job.base else None
                    return resolve(job.config, river.before(self.periods.validation), inherited)
        return job.config

    def like_with_like(self, jobs: list[Job]) -> list[Job]:
        """The default of `training.refit` differs by protocol, which must not pass for look-ahead."""
        if len({job.config.protocol for job in jobs}) == 1:
            return jobs
        refit = {"training.refit": True}
        return [
            replace(job, config=job.config.updated(refit)) if job.config.training.refit is None else job for job in jobs
        ]


def candidates(records: RecordCache) -> list[Candidate]:
    settings = records.config.compare
    listed, references = _listed(records)
    if len(listed) * prod(map(len, settings.grid.values())) > _MOST_MODELS:
        raise TorchHydroError(
            f"compare.grid makes more than {_MOST_MODELS:,} models. Give fewer values, or use `torchhydro tune`."
        )
    if settings.reference not in listed | references:
        if not registry.is_known("head", settings.reference):
            raise TorchHydroError(
                f"compare.reference: there is no model '{settings.reference}'. "
                + did_you_mean(settings.reference, [*listed, *registry.names("head")])
            )
        references[settings.reference] = _reference(settings.reference)
    _refuse_shared_keys(settings.grid, "compare.grid")
    found = list(_crossed(records, listed, everywhere=set()))
    # A key that no model has is put to them all, so that a slip is answered as on the command line.
    if unused := set(settings.grid) - {key for candidate in found for key in candidate.changes}:
        found = list(_crossed(records, listed, everywhere=unused))
    found = [variant for candidate in found for variant in _input_sets(records, candidate)]
    found += [Candidate(name, name, changes, is_listed=False) for name, changes in references.items()]
    _check_seeds_and_shown(settings, found)
    return list({candidate.name: candidate for candidate in found}.values())


def _check_seeds_and_shown(settings: CompareConfig, found: list[Candidate]) -> None:
    if settings.seeds is not None and (own := next((one for one in found if "seed" in one.changes), None)):
        raise TorchHydroError(f"The model '{own.name}' sets its own seed, and so does compare.seeds. Leave one out.")
    names = list(dict.fromkeys(name for one in found for name in (one.family, one.name)))
    for name in settings.show:
        if name not in names:
            raise TorchHydroError(f"compare.show: there is no model '{name}'. {did_you_mean(name, names)}")


def _listed(records: RecordCache) -> tuple[dict[str, dict[str, Any]], dict[str, dict[str, Any]]]:
    """The models that the grid crosses, and the references that it leaves alone."""
    settings, references = records.config.compare, ["persistence"]
    if settings.models is not None:
        listed = {name: _dotted(keys) for name, keys in settings.models.items() if keys is not False}
        if not listed:
            raise TorchHydroError("compare.models lists no model. Name some, or leave the key out.")
        for name, changes in listed.items():
            _refuse_shared_keys(changes, f"compare.models.{name}")
    elif any(re.fullmatch(r"model(\.head|\.layers(\.\d+)?)?(\.type)?", key) for key in settings.grid):
        listed = {"model": {}}
    else:
        own = records.resolved({})
        listed = {model_name(own): {}}
        if own.pretrained:
            alone = {model_name(own.updated({"pretrained": False})): {"pretrained": False}}
            # A grid varies the model trained from nothing, unless the config asks for the pretrained one.
            listed = listed | alone if not settings.grid else listed if records.config.pretrained else alone
        if own.model.layers:
            listed[own.model.head.type] = WITHOUT_LAYERS
        references = ["persistence"] if settings.grid else list(_REFERENCES)
    return listed, {head: _reference(head) for head in references if head not in listed}


def _reference(head: str) -> dict[str, Any]:
    data: dict[str, Any] = {"data.inputs": [], "data.lags": None, "data.scaling": None}
    data |= {"data.rain": None, "data.temperature": None, "data.attributes": None}
    return {"model": {"head": head}, **data, "training.start_from": None, "training.loss": None, "pretrained": False}


def _dotted(keys: dict[str, Any]) -> dict[str, Any]:
    """A section written out, such as `data: {lags: 3}`, changes only the keys that it names."""
    dotted: dict[str, Any] = {}
    for key, value in keys.items():
        is_section = "." not in key and isinstance(value, dict)
        dotted |= {f"{key}.{inner}": value[inner] for inner in value} if is_section else {key: value}
    return dotted


def _refuse_shared_keys(changes: dict[str, Any], where: str) -> None:
    for key in changes:
        section, inner, *_ = [*key.split("."), None]
        shared = inner in (None, *_SHARED_DATA) if section == "data" else section not in _OWN_SECTIONS
        if shared and section in Config.model_fields:
            raise TorchHydroError(
                f"{where} cannot change {key}, as all models are scored on the same rows. Set it for the whole config."
            )


def _crossed(records: RecordCache, listed: dict[str, dict[str, Any]], everywhere: set[str]) -> Iterator[Candidate]:
    grid = records.config.compare.grid
    labels = _labels(list(grid))
    # Types go before settings, as they decide which settings a model has.
    order = sorted(grid, key=lambda key: (key.count("."), not key.endswith(".type")))
    for (family, own), values in product(listed.items(), product(*grid.values())):
        chosen, changes = dict(zip(grid, values, strict=True)), dict(own)
        try:
            for key in order:
                if key in everywhere or _has(records, changes, key):
                    changes = {old: value for old, value in changes.items() if not _replaces(key, old)}
                    changes[key] = chosen[key]
                else:
                    del chosen[key]
            records.resolved(changes)
        except TorchHydroError as error:
            raise TorchHydroError(f"In the model '{_name(family, chosen, labels)}' of compare: {error}") from None
        yield Candidate(_name(family, chosen, labels), family, changes)


def _replaces(key: str, old: str) -> bool:
    return old.startswith(f"{key.removesuffix('.type')}.")


def _has(records: RecordCache, changes: dict[str, Any], key: str) -> bool:
    if match := _HEAD_SETTING.fullmatch(key):
        return records.config.updated(changes).model.head.takes(match[1])
    if match := _LAYER_KEY.fullmatch(key):
        layers = records.resolved(changes).model.layers or []
        return int(match[1]) < len(layers) and layers[int(match[1])].takes(match[2])
    return True


def _labels(keys: list[str]) -> dict[str, str]:
    short = {key: re.sub(r"(\.\d+)?(\.type)?$", "", key).rpartition(".")[2] for key in keys}
    return {key: label if list(short.values()).count(label) == 1 else key for key, label in short.items()}


def _name(family: str, chosen: dict[str, Any], labels: dict[str, str]) -> str:
    shown = {key: json.dumps(value, separators=(",", ":"), ensure_ascii=False) for key, value in chosen.items()}
    return " ".join([family, *(f"{labels[key]}={value}".replace('"', "") for key, value in shown.items())])


def _input_sets(records: RecordCache, candidate: Candidate) -> list[Candidate]:
    if not records.config.compare.nested_inputs:
        return [candidate]
    job = records.job(candidate.name, candidate.changes)
    entries = [entry.model_dump(exclude_unset=True) for entry in job.config.data.inputs or []]
    if len(entries) < 2 or job.config.model.head.load_class().univariate:
        return [candidate]
    others = {key: value for key, value in candidate.changes.items() if not _replaces("data.inputs", key)}
    return [
        Candidate(f"{candidate.name} inputs={count}", candidate.family, others | {"data.inputs": entries[:count]})
        for count in range(1, len(entries) + 1)
    ]
