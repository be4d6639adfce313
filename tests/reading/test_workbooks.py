"""Workbooks other than xlsx. brook.xls.gz was written with xlwt, and holds what `ods` writes."""

import gzip
import io
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from torchhydro.errors import TorchHydroError

XLS = gzip.decompress(Path(__file__).with_name("brook.xls.gz").read_bytes())
HOURS = pd.date_range("2020-01-13 23:00", periods=3, freq="h")


def cell(value):
    if isinstance(value, str):
        return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
    if isinstance(value, pd.Timestamp):
        return f'<table:table-cell office:value-type="date" office:date-value="{value.isoformat()}"/>'
    return f'<table:table-cell office:value-type="float" office:value="{value}"/>'


def ods():
    daily = [[""], ["", "Mill Brook"], ["", "date", "flow"]]
    daily += [["", time, value] for time, value in zip(HOURS, [1.234, "Ice", 3], strict=True)]
    body = ""
    for name, rows in {"Notes": [["Made-up values"]], "Daily": daily}.items():
        lines = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        body += f'<table:table table:name="{name}">{lines}</table:table>'
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{body}</office:spreadsheet>")
    return packed.getvalue()


@pytest.mark.parametrize("content", [XLS, ods()], ids=["xls", "ods"])
def test_the_sheet_with_the_record_is_read(read, content):
    for options in ({}, {"sheet": "daily"}, {"sheet": 2}):
        assert read(content, **options)["flow"].fillna(0).to_dict() == dict(zip(HOURS, [1.234, 0, 3], strict=True))
    with pytest.raises(TorchHydroError, match="no sheet 'Dayly'"):
        read(content, sheet="Dayly")


@pytest.mark.parametrize("content", [XLS[:8], XLS[:600], XLS[:2000], ods()[:300]], ids=range(4))
def test_a_download_that_was_cut_short(read, content):
    with pytest.raises(TorchHydroError, match=r"cannot be read as .*workbook"):
        read(content)
