"""Generated records survive every spelling, and damaged files meet only our own error."""

import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from torchhydro.errors import TorchHydroError
from torchhydro.reading import read_record
from torchhydro.reading.sources import uniform

DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%Y%m%d",
        "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "serial", "parts"]  # fmt: skip
SPELLINGS = {
    "D": DAYS,
    "6h": ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M", "serial",
           "parts"],
    "MS": ["%Y-%m", "%Y%m", "%b %Y", "%m/%Y", "%Y-%m-%d", "%b-%y", "parts"],
    "YS": ["%Y", "%Y-%m-%d"],
}  # fmt: skip
PARTS = {"MS": 2, "D": 3, "6h": 4}


def make_record(rng):
    step = rng.choice(["D", "D", "6h", "MS", "YS"])
    count = rng.randint(130, 200) if step == "6h" else rng.randint(40, 70)
    start = pd.Timestamp(rng.randint(1950, 2012), 1 if step == "YS" else rng.randint(1, 12), 1)
    columns = {
        "flow": [round(rng.lognormvariate(5, 2), 2) for _ in range(count)],
        "Température": [round(rng.gauss(2, 8), 1) for _ in range(count)],
    }
    record = pd.DataFrame(columns, pd.date_range(start, periods=count, freq=step, unit="us", name="date"))
    for _ in range(rng.randint(0, 6)):
        record.iloc[rng.randrange(1, count - 1), rng.randrange(2)] = np.nan
    return step, record


def spell(rng, step, record):
    separator, spelling = rng.choice(",;\t| "), rng.choice(SPELLINGS[step])
    point, group = rng.choice([(".", ""), (".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")])
    absent = rng.choice(["-999", "Ice", "NA", "-9999", "#N/A", "--"] + [""] * 3 * (separator != " "))
    quote_all, padding = rng.random() < 0.15, rng.choice(["", "", " "])

    def number(value):
        return absent if np.isnan(value) else f"{value:,.2f}".translate({44: group, 46: point})

    def date(time):
        if spelling == "parts":
            return [str(part) for part in (time.year, time.month, time.day, time.hour)[: PARTS[step]]]
        serial = (time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
        return [f"{serial:.10g}".replace(".", point) if spelling == "serial" else time.strftime(spelling)]

    def line(cells):
        return (separator + padding).join(f'"{c}"' if quote_all or separator in c else c for c in cells)

    when = ["Year", "Month", "Day", "Hour"][: PARTS[step]] if spelling == "parts" else [rng.choice(["date", "DATE"])]
    site, flag = rng.random() < 0.3, rng.random() < 0.3
    rows = [
        line(["01634000"] * site + date(time) + [number(flow), number(heat)] + [rng.choice("AP")] * flag)
        for time, flow, heat in record.itertuples()
    ]
    rows += rng.sample(rows, min(len(rows), rng.choice([0, 0, 3])))
    rng.choice([rng.shuffle, list.reverse, len, len])(rows)
    for extra in rng.sample(["", "# checked on 2021-03-04", "  "], rng.choice([0, 0, 2])):
        rows.insert(rng.randrange(len(rows)), extra)
    top = rng.sample(["Mill Brook at Ford", "# exported 2024-05-06", "", line(["Area", "1250"])], rng.randint(0, 3))
    top.append(line(["site_no"] * site + when + list(record) + ["flag"] * flag))
    if rng.random() < 0.2 and separator != " ":
        top.append(line([""] * (site + len(when)) + ["m³/s", "°C"] + [""] * flag))
    footer = rng.sample(["", "Provisional data, subject to revision."], rng.randint(0, 2))
    text = rng.choice(["\n", "\r\n", "\r"]).join(top + rows + footer) + rng.choice(["", "\n"])
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("seed", range(80))
def test_a_record_survives_any_spelling(read, seed):
    rng = random.Random(seed)
    step, record = make_record(rng)
    pd.testing.assert_frame_equal(read(spell(rng, step, record)), record)


def damage(rng, data):
    data = bytearray(data)
    pieces = [b'"', b",", b";", b"\n", b"\t", b" ", b"-", b":", b"9999", b"0", b"e999", b"\xff", b"\x00", b"#", b"date"]
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(min(len(data), rng.choice([80, 10**6])) + 1)
        data[at : at + rng.choice([0, 1, 1, 5, 40, 5000])] = rng.choice([*pieces, b"", rng.randbytes(2), data[:at]])
    return bytes(data)


def read_or_refuse(path):
    try:
        frame = read_record(path)
    except TorchHydroError as error:
        return str(error)
    assert frame.index.freq is not None and frame.index.tz is None
    assert (frame.dtypes == "float64").all() and not np.isinf(frame.to_numpy()).any()
    return frame


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(15))
def test_a_damaged_file_is_read_or_refused(save, seed):
    rng = random.Random(seed)
    step, record = make_record(rng)
    record, binary = record[:30], io.BytesIO()
    rng.choice([record.to_parquet, record.to_excel, lambda to: to.write(gzip.compress(b"date,q\n"))])(binary)
    for data in [binary.getvalue(), *(spell(rng, step, record) for _ in range(7))]:
        read_or_refuse(save(damage(rng, data)))


@pytest.mark.parametrize("seed", range(30))
def test_the_quick_way_gives_what_the_general_way_gives(save, monkeypatch, seed):
    rng = random.Random(seed)
    _, record = make_record(rng)
    data = pd.concat([record] * 2).to_csv(sep=rng.choice(",;\t")).encode()
    at = rng.randrange(len(data) // 2, len(data))
    path = save(data[:at] + rng.choice([b"", b" ", b"\n", b",", b"x", b"\n#", b"7"]) + data[at:])
    quick = read_or_refuse(path)
    monkeypatch.setattr(uniform, "head_length", lambda text: None)
    general = read_or_refuse(path)
    assert quick == general if isinstance(quick, str) else quick.equals(general) and quick.attrs == general.attrs
