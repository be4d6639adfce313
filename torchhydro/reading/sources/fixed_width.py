"""Text whose cells are told apart by where they stand, and not by a separator."""

import re

import pyarrow as pa

from torchhydro.reading.tables.cells import Cells

_RULER = re.compile(r" *[-=]{2,}( +[-=]{2,})+ *")
_GHCN_MONTH = re.compile(r"([A-Z0-9-]{11})(\d{4})(\d\d)([A-Z0-9*]{4})((?:[ \d-]{4}\d.{3}){30}[ \d-]{4}\d).{0,3}\s*")
_RULER_REACH = 100
_MOST_ROWS = 1_000_000


def split_by_ruler(lines: pa.Array) -> Cells | None:
    """The cells of a table with a run of dashes under each column's name, so that a cell may hold spaces or be blank.

    None if there is no such line, or if the names or the rows do not keep to it.
    """
    head = lines[:_RULER_REACH].to_pylist()
    at = next((at for at, line in enumerate(head) if at and _RULER.fullmatch(line) and head[at - 1].strip()), None)
    if at is None or len(lines) > _MOST_ROWS:
        return None
    gaps = [found.start() - 1 for found in re.finditer(r"[-=]+", head[at])][1:]
    rows = [[line] for line in head[: at - 1]]
    for index, line in enumerate(lines[at - 1 :].to_pylist()):
        if not any(line[gap : gap + 1].strip() for gap in gaps):
            rows.append([line[start:end] for start, end in zip([0, *gaps], [*gaps, None], strict=True)])
        elif index == 0 or len(re.findall(r"\d+", line)) > 2:
            return None
        else:
            rows.append([line])  # a remark
    return Cells(pa.array(rows, pa.list_(pa.large_string())))


def ghcn_as_csv(text: str) -> str | None:
    """A `.dly` file of the Global Historical Climatology Network as a CSV table, line for line. None for other text.

    Each line holds a month of one element: 31 values of five characters, each followed by three flags.
    """
    if not _GHCN_MONTH.fullmatch(text[:300].partition("\n")[0]):
        return None
    rows = [",".join(["station", "year", "month", "element", *(f"value{day}" for day in range(1, 32))])]
    for line in filter(str.strip, text.splitlines()):
        if not (found := _GHCN_MONTH.fullmatch(line)):
            return None
        # A value with a quality flag failed one of the network's checks.
        days = [found[5][at : at + 8].ljust(8) for at in range(0, 31 * 8, 8)]
        values = ["" if day[:5] == "-9999" or day[6] != " " else day[:5].strip() for day in days]
        rows.append(",".join([*found.groups()[:4], *values]))
    return "\n".join(rows)
