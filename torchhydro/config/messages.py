"""Turns pydantic's validation errors into one sentence about one config key."""

from collections.abc import Iterator
from difflib import get_close_matches

from pydantic import BaseModel, ValidationError

from torchhydro.config.section import UnknownKeyError
from torchhydro.errors import did_you_mean
from torchhydro.utils.passwords import hide_passwords

_UNION_BRANCHES = ("str", "int", "float", "bool", "constrained-int", "constrained-float", "constrained-str")


def explain(error: ValidationError, schema: type[BaseModel]) -> str:
    """The message for the first problem in `error`. `schema` is the whole config, where a misplaced key is sought."""
    problems = error.errors()
    first = problems[0]
    path = _path(first["loc"])
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKeyError):
        return _unknown_key(path, cause, schema)
    # A value that fits no branch of a union fails once per branch.
    reasons = [_reason(problem["msg"]) for problem in problems if _path(problem["loc"]) == path]
    reason = ", or ".join(dict.fromkeys(reasons)).replace(", or it should be", ", or").rstrip(".")
    value = first["input"]
    unshown = isinstance(value, dict) or path == ["tune", "storage"]
    shown = "" if unshown else f" = {hide_passwords(str(value))[:80]}"
    return f"Config key {'.'.join(path)}{shown}: {reason}." if path else f"Config: {reason}."


def _path(location: tuple[int | str, ...]) -> list[str]:
    """The parts of the dotted key, without the names of union branches that pydantic puts among them."""
    return [str(step) for step in location if step not in _UNION_BRANCHES and "[" not in str(step)]


def _reason(message: str) -> str:
    if message.startswith("Input should be a valid dictionary"):
        return "it should be a group of keys, such as {key: value}"
    message = message.removeprefix("Value error, ").replace("Input should", "it should")
    return message.partition(", unable to")[0].replace("Field required", "it must be given")


def _unknown_key(path: list[str], cause: UnknownKeyError, schema: type[BaseModel]) -> str:
    problem = f"Unknown config key '{'.'.join([*path, cause.key])}'."
    if not get_close_matches(cause.key, cause.known, cutoff=0.8):
        elsewhere = [key for key in _dotted_keys(schema) if key.rpartition(".")[2] == cause.key]
        if elsewhere:
            return f"{problem} Did you mean '{elsewhere[0]}'?"
    prefix = "".join(f"{step}." for step in path)
    return f"{problem} {did_you_mean(cause.key, cause.known)}".replace("Did you mean '", f"Did you mean '{prefix}")


def _dotted_keys(schema: type[BaseModel]) -> Iterator[str]:
    """Every key of `schema`, including those of nested sections."""
    for name, field in schema.model_fields.items():
        yield name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from (f"{name}.{key}" for key in _dotted_keys(field.annotation))
