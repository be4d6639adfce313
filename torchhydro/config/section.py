"""The base class of every section of the config."""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator


class UnknownKeyError(ValueError):
    """A section was given `key`, which is not among its `known` keys. `messages.explain` words it for the user."""

    def __init__(self, key: str, known: Iterable[str]) -> None:
        super().__init__(key)
        self.key = key
        self.known = list(known)


class ConfigSection(BaseModel):
    """An immutable group of keys that refuses unknown ones.

    The docstring under a field is that key's entry in the config reference.
    """

    # Not `use_attribute_docstrings`: it would parse the source files at every start.
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise UnknownKeyError(str(key), cls.model_fields)
        return given
