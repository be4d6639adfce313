"""Each kind of source into tables. A file's kind is told from its content, not its name."""

import gzip
import io
import re
from pathlib import Path

import pyarrow as pa

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import limits
from torchhydro.reading.sources.frames import from_frame
from torchhydro.reading.sources.netcdf import read_netcdf
from torchhydro.reading.sources.replies import read_reply
from torchhydro.reading.sources.text import read_text
from torchhydro.reading.sources.workbooks import opened_as, read_workbook
from torchhydro.reading.sources.xml_series import read_xml
from torchhydro.reading.tables.table import RawTable, tidy

JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"')
XML_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*<(\?xml|(\w+:)?(TimeSeries|Collection|MeasurementTimeseries|OM_Observation)\b)"
)
NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_file(path: Path, options: ReadOptions) -> list[RawTable]:
    """The tables in a file of any kind, which may be gzipped."""
    label = tidy(str(path))
    try:
        limits.check_bytes(path.stat().st_size, label)
        with path.open("rb") as file:
            data = file.read(limits.MAX_BYTES + 1) if not path.is_file() else file.read()
    except FileNotFoundError:
        is_like_gauge = re.fullmatch(r"\d{8,15}|\w\w+[:-]\w*\d{5}\w*", label)
        hint = " For a gauge, write usgs:NUMBER, ea:ID or hubeau:CODE." if is_like_gauge else ""
        raise TorchHydroError(f"There is no file or folder {label}. Check the path (data.path).{hint}") from None
    except OSError as error:
        raise TorchHydroError(f"{label} cannot be opened: {error.strerror}. Check the path (data.path).") from None
    if data.startswith(b"\x1f\x8b"):
        with opened_as("gzip", label):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_BYTES + 1)
    limits.check_bytes(len(data), label)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, label, options)
    if data.startswith(b"PAR1"):
        return [_read_parquet(data, label)]
    if data.startswith(NETCDF_SIGNATURES):
        return read_netcdf(data, label, options)
    if JSON_START.match(data):
        return read_reply(data, label)
    if XML_START.match(data):
        return read_xml(data, label)
    return read_text(data, label, options)


def _read_parquet(data: bytes, label: str) -> RawTable:
    from pyarrow import parquet

    with opened_as("Parquet", label):
        file = parquet.ParquetFile(pa.BufferReader(data))
        limits.check_shape(file.metadata.num_rows, file.metadata.num_columns, label)
        table = from_frame(file.read().to_pandas(date_as_object=False), label)
    table.layout.append("Parquet")
    return table
