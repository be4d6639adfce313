"""Finds installed fonts for the letters that matplotlib's own font lacks, such as Chinese, Thai or Devanagari."""

from collections.abc import Iterator
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def add_fallback_fonts(figure: Figure) -> None:
    """Give each of the figure's texts the installed fonts that it needs."""
    texts = [text for text in figure.findobj(Text) if _lacking(text)]
    missing = set().union(*map(_lacking, texts))
    families: list[str] = []
    for path in _installed_fonts() if missing else []:
        if found := _letters_in(path, missing):
            # matplotlib's own list is cached, and may be older than the font.
            font_manager.fontManager.addfont(path)
            families.append(font_manager.get_font(path).family_name)
            if not (missing := missing - found):
                break
    for text in texts if families else []:
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_fontweight("normal")  # few of these fonts have a bold face


def letters_without_font(figure: Figure) -> str:
    """Those that will be drawn as boxes."""
    return "".join(sorted(set().union(*map(_lacking, figure.findobj(Text)))))


def _lacking(text: Text) -> set[str]:
    letters = {letter for letter in text.get_text() if letter.isprintable() and not letter.isascii()}
    for family in text.get_fontfamily() if letters else []:
        letters -= _letters_in(font_manager.findfont(font_manager.FontProperties(family=[family])), letters)
    return letters


def _installed_fonts() -> Iterator[str]:
    """Plain faces first. Last Resort fonts have every letter, but only as a box."""
    paths = [path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()]
    yield from sorted(paths, key=lambda path: (any(word in path.lower() for word in ("bold", "serif", "ital")), path))


def _letters_in(path: str, letters: set[str]) -> set[str]:
    with suppress(OSError, RuntimeError):
        font = font_manager.get_font(path)
        return {letter for letter in letters if font.scalable and font.get_char_index(ord(letter))}
    return set()
