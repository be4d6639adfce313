"""Which words name a gauge, as `usgs:01634000` does, and whose it is. This imports no service until one is needed."""

import os
import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from torchhydro.errors import TorchHydroError, first_line

if TYPE_CHECKING:
    from torchhydro.services.base import GaugeService

GROUP = "torchhydro.services"
_BUILT_IN = {
    "usgs": "torchhydro.services.usgs:Usgs",
    "ea": "torchhydro.services.environment_agency:EnvironmentAgency",
    "hubeau": "torchhydro.services.hubeau:HubEau",
}
# Two letters at least, since one is a drive on Windows.
_SCHEME = re.compile(r"([A-Za-z][\w-]+):(?![/\\])")


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name.lower(): point for point in entry_points(group=GROUP)}


def names_gauge(word: Any) -> bool:
    """Whether `word` is the scheme of a service, a colon and a code. A file of that very name comes first."""
    if not isinstance(word, str) or not (found := _SCHEME.match(word)) or "\x00" in word or os.path.lexists(word):
        return False
    return found[1].lower() in _BUILT_IN or found[1].lower() in _installed()


def gauges_in(source: Any) -> list[str]:
    """The gauges that a source names: itself, or those in a list or a mapping."""
    if isinstance(source, Mapping | list | tuple):
        entries = source.values() if isinstance(source, Mapping) else source
        return [word for entry in entries for word in gauges_in(entry)]
    return [source] if names_gauge(source) else []


def service_of(word: str) -> "type[GaugeService]":
    """The service of a word that `names_gauge`."""
    scheme, _, code = word.partition(":")
    if not re.fullmatch(r"\w[\w .+-]*", code):
        raise TorchHydroError(f"'{word}' needs a gauge's code straight after the colon, as in usgs:01634000.")
    if scheme.lower() in _BUILT_IN:
        return EntryPoint(scheme, _BUILT_IN[scheme.lower()], GROUP).load()
    point = _installed()[scheme.lower()]
    try:
        return point.load()
    except Exception as error:
        raise TorchHydroError(
            f"The service '{scheme}' ({point.value}) cannot be loaded: {first_line(error)}. Install its package again."
        ) from error
