"""Passwords in database URLs, kept out of everything that is printed or saved."""

import re
from urllib.parse import unquote

# Passwords are often typed unescaped, so one runs to the next setting of a query, or to the last @ before the host.
_IN_QUERY = re.compile(r"(?<=[?&])(\w*password)=(.*?)(?:&(?=\w+=)|$)", re.IGNORECASE | re.DOTALL)
_BEFORE_HOST = re.compile(r"(\w\w:/{1,2}[^:/\s]*):(?!\d+/[^@?]*\?\w+=)(.*)@", re.DOTALL)
_IN_TEXT = re.compile(r"(password\s*=\s*)(?:'[^']*'|\S+)", re.IGNORECASE)


def split_passwords(url: str) -> tuple[str, dict[str, str]]:
    """Return the database URL without its passwords, and the passwords under libpq's names for them."""
    passwords = {name.lower(): unquote(value) for name, value in _IN_QUERY.findall(url)}
    url = _IN_QUERY.sub("", url).rstrip("?&")
    if found := _BEFORE_HOST.search(url):
        passwords.setdefault("password", unquote(found[2]))
    return _BEFORE_HOST.sub(r"\1@", url), passwords


def hide_passwords(text: str) -> str:
    """Return `text` with stars in place of anything that looks like a password."""
    return _BEFORE_HOST.sub(r"\1:***@", _IN_TEXT.sub(r"\1***", text))
