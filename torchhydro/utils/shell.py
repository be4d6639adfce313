"""Commands and settings for messages, written so that they can be pasted into cmd, PowerShell or a POSIX shell."""

import json
import re
import shlex
import sys
from collections.abc import Mapping
from typing import Any

_NEEDS_NO_QUOTES = re.compile(r"[\w+=:./-]+")
# Text that a `key=value` word would take for a number, a list or the like, and not for itself.
_READ_AS_YAML = re.compile(r"""(?s)[\[{'"].*|~|null|Null|NULL|true|True|TRUE|false|False|FALSE|\s.*|.*\s|\+\d+|-0|""")


def quote(word: str) -> str:
    """`word` as one argument of a command. Double quotes are used where they can be, as cmd knows no others."""
    if sys.platform == "win32":
        if _NEEDS_NO_QUOTES.fullmatch(word.replace("\\", "/")):
            return word
        # Backslashes are plain characters, except in front of a quote.
        return '"' + re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + ('\\"' if found[2] else ""), word) + '"'
    if _NEEDS_NO_QUOTES.fullmatch(word):
        return word
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'


def setting(key: str, value: Any) -> str:
    """The word that gives a config key this value, such as `data.target="Flow (m3/s)"`."""
    is_plain_text = isinstance(value, str) and not _READ_AS_YAML.fullmatch(value)
    return f"{key}={quote(value if is_plain_text else _as_yaml(value))}"


def command(*words: str, settings: Mapping[str, Any] | None = None) -> str:
    """A whole `torchhydro` command: its `words`, then each of the `settings` that is not None."""
    given = [setting(key, value) for key, value in (settings or {}).items() if value is not None]
    return " ".join(["torchhydro", *map(quote, words), *given])


def _as_yaml(value: Any) -> str:
    """On one line. Text goes in single quotes, where a backslash is plain and the shell's quotes are not disturbed."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_as_yaml, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_as_yaml(entry)}" for key, entry in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[^\W\d][\w./-]*", value) and not _READ_AS_YAML.fullmatch(value):
        return value
    return "'" + value.replace("'", "''") + "'"
