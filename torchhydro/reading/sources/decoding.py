"""Decodes the bytes of a text file, and detects its encoding if the user gave none."""

import codecs
import re

from torchhydro.errors import TorchHydroError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5", "cp850"]
# Read as Western, other code pages show runs of accented letters, or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[a-z][\xa1-\xaf\xb1-\xb3\xb6\xb8-\xbf][a-z]{2}|[\ufffd\u2020\u2021\u0192]")


def decode(data: bytes, encoding: str | None, label: str, notes: list[str]) -> tuple[str, str]:
    """Return the text of `data`, with plain line ends, and the name of its encoding.

    `encoding` is the user's `data.encoding`, and `label` names the file in errors. If the encoding has to be guessed, a
    note is appended to `notes`.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    name = marked or encoding or _wide_encoding(data[:4096]) or "utf-8"
    try:
        text = data.decode(name)
        if not text.isascii():
            text.encode()  # an escape codec can leave halves of characters
    except LookupError:
        raise TorchHydroError(f"data.encoding={name} is not a text encoding. Try utf-8, cp1252 or utf-16.") from None
    except ValueError as error:
        if name != "utf-8" or encoding:
            raise TorchHydroError(
                f"{label} is not valid {name} text ({error}). Save it again as UTF-8, or correct data.encoding."
            ) from None
        name = _code_page(data)
        text = data.decode(name, errors="replace")
        notes.append(f"The text is not valid UTF-8 and was read as {name}. If names look wrong, set data.encoding.")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise TorchHydroError(f"{label} is not a text table, or is damaged. Save it as CSV, xlsx or Parquet.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\u200b", ""), name


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the pattern of zero bytes at the start of a file without a byte-order mark shows one."""
    zeros = tuple(head[start::4].count(0) > len(head) / 8 for start in range(4))
    known: dict[tuple[int, ...], str] = {
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
    }
    return known.get(zeros)


def _code_page(data: bytes) -> str:
    """The likeliest encoding of text that is not valid UTF-8. It is Western (cp1252) unless that reads oddly."""
    # Thousands of rows of digits would drown the few words that tell code pages apart.
    lines = dict.fromkeys(line[:500] for line in data[:2_000_000].splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:100])
    as_utf8 = sample.decode(errors="replace")
    if 3 * as_utf8.count("\ufffd") < sum(not character.isascii() for character in as_utf8):
        return "utf-8"  # with a stray byte or two
    if not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5).best()
    return best.encoding if best else "cp1252"
