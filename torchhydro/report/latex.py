"""A report's tables as LaTeX, for a paper."""

import re

from torchhydro.report.document import Document, Table

_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which would be read as part of a preceding \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "±": r"$\pm$",
    "²": "$^2$",
    "³": "$^3$",
    "\n": " ",
}
_MINUS = re.compile(r"(?<!\S)-(?=\d)")
_HEADING = "% Tables for \\input. They need \\usepackage{booktabs} and \\usepackage{graphicx}.\n"


def to_latex(document: Document) -> str:
    """Each table that is not folded away, as a `table` environment. Any warning of look-ahead is in every caption."""
    tables = [
        _table(block, block.title or section.title, [document.subtitle, document.banner, document.caveat])
        for section in document.sections
        for block in section.blocks
        if isinstance(block, Table) and not block.folded and len(block.header) > block.words
    ]
    return "\n".join([_HEADING, *tables])


def _table(table: Table, title: str, remarks: list[str]) -> str:
    caption = " ".join(part for part in [f"{title}.", *remarks, table.note] if part)
    label = re.sub("[^a-z]+", "-", title.lower())
    header, *rows = (" & ".join(map(_escaped, row)) + r" \\" for row in [table.header, *table.rows])
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_escaped(caption)}}}",
        rf"\label{{tab:{label}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * table.words}{'r' * (len(table.header) - table.words)}}}",
        *[r"\toprule", header, r"\midrule", *rows, r"\bottomrule"],
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return _MINUS.sub("$-$", "".join(_SYMBOLS.get(character, character) for character in text))
