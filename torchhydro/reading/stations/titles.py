"""The name of a file's station, from the lines above its table."""

import re

from torchhydro.reading.tables.table import tidy

_MOST_CHARACTERS = 6000
_VALUE = r"[ \t]*[:=;,\t\uff1a][ \t:;,\"]*([^\n;\"|]*[^\W\d_][^\n;\"|]*)"
_KEYS = (
    r"(?:station|site|gau?ge|messstellen|pegel)[ _-]?name|nom de la station|站名|観測所名",
    r"station|site|gau?ge|pegel|messstelle|estaci[oó]n|stazione|测站|観測所",
)
_RIVER = re.compile(rf"(?im)^[#\s\",]*(?:river|gew[aä]sser|河名|河川名){_VALUE}")
_PATTERNS = [
    re.compile(r"(?m)^#\s+USGS \d{8,15} +(\S.*)$"),
    # Australia's Bureau of Meteorology.
    re.compile(r"(?m)^#[, ]\"?([^\",\n]+ \(\d{6}[A-Z]?\))\"?\s*$"),
    *(re.compile(rf"(?im)^[#\s\",]*(?:{keys}){_VALUE}") for keys in _KEYS),
]


def stated_title(preamble: str) -> str | None:
    """Such as "Pfatter, Köfering". None if the lines name no station, or several."""
    preamble = preamble[:_MOST_CHARACTERS]
    for pattern in _PATTERNS:
        if names := {tidy(name).strip(", ") for name in pattern.findall(preamble)}:
            if len(names) > 1:
                return None
            name, found = names.pop(), _RIVER.search(preamble)
            river = tidy(found[1]).strip(", ") if found else ""
            return name if river.casefold() in name.casefold() else f"{river}, {name}"
    return None


def stated_levels(preamble: str) -> dict[str, float]:
    """From a line such as `# Flood levels: action = 6; minor flood = 7.5`, which `torchhydro fetch` writes."""
    line = re.search(r"(?m)^# Flood levels:(.*)", preamble[:_MOST_CHARACTERS])
    pairs = re.findall(r"([^;=]+)= *(-?\d+(?:\.\d+)?)", line[1]) if line else []
    return {tidy(name): float(level) for name, level in pairs}
