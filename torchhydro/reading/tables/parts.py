"""Reads column labels such as Jan, 1月, D01 or 01:00, which name the parts of a year, month or day.

Each `*_label` function returns the rest of the label and the number that it found, or None.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache

from torchhydro.reading import words

_ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]
_CHINESE = ["一", "二", "三", "四", "五", "六", "七", "八", "九", "十", "十一", "十二"]
_THIRDS = {"上": 1, "中": 2, "下": 3, "early": 1, "mid": 2, "middle": 2, "late": 3}
_INITIALS = "jfmamjjasond"
_TIME = r"(\d{1,2})(?:[:.h]?(\d\d))?(?::00)? ?(?:([ap])\.?m\b\.?)?"


def _words(label: str) -> list[str]:
    """The words of `label`, with digits split from letters and without endings such as the 'st' of '1st'."""
    return re.findall(r"\d+|\D+?(?=[\d ]|$)", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", words.plain(label)))


@lru_cache(maxsize=4096)
def month_label(label: str) -> tuple[str, int] | None:
    """The month that `label` names: 'Q_Jan' gives ('q', 1)."""
    plain = words.plain(label)
    if plain in _ROMAN:
        return "", _ROMAN.index(plain) + 1
    if eastern := re.fullmatch(r"(\d\d?|[一二三四五六七八九十]+) ?(?:月份?|월)(.*)", plain):
        number = _CHINESE.index(eastern[1]) + 1 if eastern[1] in _CHINESE else int(re.sub(r"\D", "0", eastern[1]))
        return (eastern[2].strip(), number) if 1 <= number <= 12 else None
    parts = [part.strip() for part in _words(label)]
    for at, part in enumerate(parts):
        if (number := words.month_number(part)) > 0:
            return " ".join(parts[:at] + parts[at + 1 :]), number
    return None


@lru_cache(maxsize=4096)
def number_label(label: str) -> tuple[str, int] | None:
    """The number in `label`: 'FLOW07' gives ('flow', 7). For a range such as '11-20' it is the first."""
    plain = words.plain(label)
    if (third := plain.removesuffix("旬")) in _THIRDS:
        return "dekad", _THIRDS[third]
    parts = [part.strip() for part in _words(label)]
    numbers = [part for part in parts if part.isdecimal()]
    if len(numbers) == 1 or re.fullmatch(r"\d\d? (\d\d?|end)", plain):
        return " ".join(part for part in parts if not part.isdecimal() and part != "end"), int(numbers[0])
    if parts and parts[-1] in _ROMAN[:3]:
        return " ".join(parts[:-1]), _ROMAN.index(parts[-1]) + 1
    return None


def clock_label(label: str) -> tuple[str, int] | None:
    """The time of day in `label`, in minutes since midnight. A range such as 00-01 stands for its end."""
    text = re.sub(r"^(1899-12-3\d|1900-01-01) ", "", re.sub(r"\([^\d()]*\d?[^\d()]*\)", "", label.lower()))
    text = re.sub(r"(?<=\d) ?(?:z|utc|gmt)$", " hour", {"midnight": "12 am", "noon": "12 pm"}.get(text, text))
    found = re.fullmatch(rf"(\D*?)(?:\d[\d:.]* ?(?:[ap]m|h)? ?(?:[-\u2013~]|to) ?)?{_TIME}(\D*)", text.strip())
    if found is None:
        return None
    before, hour, minute, half, after = found.groups()
    if int(hour) > (12 if half else 24) or int(minute or 0) > 59:
        return None
    is_time = half or re.search(r"\d[:h]\d|^\d{4}$", text)
    rest = " ".join([*(["hour"] if is_time else []), *words.plain(f"{before} {after}").split()])
    return rest, (int(hour) % 12 + 12 * (half == "p") if half else int(hour)) * 60 + int(minute or 0)


def grouped(names: Iterable[str], read: Callable[[str], tuple[str, int] | None]) -> dict[str, dict[str, int]]:
    """Group the column `names` by the rest of their labels, and give each column's number, as `read` finds it.

    So flow1 and flow2 give `{"flow": {"flow1": 1, "flow2": 2}}`. Numbered stations and flags are left out.
    """
    groups: dict[str, dict[str, int]] = {}
    for name in names:
        if found := read(name):
            groups.setdefault(found[0], {})[name] = found[1]
    for rest, own in groups.items():
        numbers = list(own.values())
        # A year or a day may start anywhere and run round once. Any other order means nothing.
        if sum(one > other for one, other in zip(numbers, numbers[1:] + numbers[:1], strict=True)) > 1:
            groups[rest] = dict(sorted(own.items(), key=lambda pair: pair[1]))
    return {
        rest: own
        for rest, own in groups.items()
        if rest in words.PART or not (rest in words.NO_PART or rest in words.CODE)
    }


def month_groups(names: Iterable[str]) -> dict[str, dict[str, int]]:
    """As `grouped`, for runs of columns that are named for all twelve months or for a season's."""
    names = list(names)
    if len(names) < 4:
        return {}
    names = _without_flags(names)
    groups = {
        rest: months
        for rest, months in grouped(names, month_label).items()
        if sorted(months.values()) == list(range(1, 13)) or (len(months) >= 4 and in_turn(list(months.values())))
    }
    if len(names) < 12 or any(len(months) == 12 for months in groups.values()):
        return groups
    # Initials, or a spelling or two that is not known, are told by their place among the others.
    said = [(month_label(name) or ("", 0))[1] for name in names[:20]]
    for at in range(len(said) - 11):
        for first in range(12):
            months = {name: (first + n) % 12 + 1 for n, name in enumerate(names[at : at + 12])}
            agree = [number == own for number, own in zip(months.values(), said[at:], strict=False)]
            initials = all(re.fullmatch(rf"{_INITIALS[n - 1]}(_\d)?", name.lower()) for name, n in months.items())
            if initials or (sum(agree) >= 9 and agree[0] and agree[-1]):
                return {"": months}
    return groups


def _without_flags(names: list[str]) -> list[str]:
    """`names` without a flag column that repeats after each month, such as 'I', which could pass for a Roman
    January."""
    repeats = Counter(found[1] for name in names if (found := re.fullmatch(r"(.*)[_.]\d\d?", name)))
    flags = {name for name, count in repeats.items() if count >= 3 and name in names}
    return [name for name in names if re.sub(r"[_.]\d\d?$", "", name) not in flags]


def in_turn(months: list[int]) -> bool:
    """Whether `months` are consecutive, where January may follow December."""
    return len(months) <= 12 and all(month == (months[0] + n - 1) % 12 + 1 for n, month in enumerate(months))
