"""SAS data sets and transport files."""

import io
import re
from typing import Any

import pandas as pd

from jaxipw._errors import InputError
from jaxipw.inputs._files._encoding import guess_encoding
from jaxipw.inputs._files._finish import finish_typed
from jaxipw.inputs._files._libraries import CUT_SHORT, library_errors
from jaxipw.inputs._files._options import Options, is_encoding

_XPORT_CARD = 80
_XPORT_ZERO = 16.0**-65  # what pandas makes of a zero in IBM floating point
_XPORT_DATE = re.compile(
    rb"(?P<D>DATE|(YYMMDD|MMDDYY|DDMMYY).?|(E|B|IS)8601DA)|(?P<s>DATETIME|(E|B|IS)8601DT)"
)  # each group is named for its unit


def read_sas(data: bytes, options: Options) -> pd.DataFrame:
    # Text is first read as Latin-1, which keeps every byte, and decoded properly afterwards.
    with library_errors("SAS file"):
        transport = data.startswith(b"HEADER RECORD")
        frame, declared = (_read_xport(data), None) if transport else _read_sas7bdat(data)
    return finish_typed(_recode(frame, options.encoding or declared), options)


def _open_sas(data: bytes, format: str) -> Any:
    return pd.read_sas(io.BytesIO(data), format=format, encoding="latin-1", iterator=True)


def _read_sas7bdat(data: bytes) -> tuple[pd.DataFrame, str | None]:
    with _open_sas(data, "sas7bdat") as reader:
        frame = reader.read()
        if len(frame) != reader.row_count:
            raise InputError(CUT_SHORT)
        return frame, reader.inferred_encoding if is_encoding(reader.inferred_encoding) else None


def _read_xport(data: bytes) -> pd.DataFrame:
    if data.startswith(b"HEADER RECORD*******LIBV8"):
        raise InputError("SAS transport version 8 is not read. Save it as version 5 or sas7bdat.")
    if (members := data.count(b"HEADER RECORD*******MEMBER ")) > 1:
        raise InputError(f"it holds {members} data sets. Export the one to read on its own.")
    with _open_sas(data, "xport") as reader:
        # pandas takes blank text near the end for padding, and would drop the last rows.
        reader.nobs = _count_records(data[reader.record_start :], reader.record_length)
        frame = reader.read() if reader.nobs else pd.DataFrame()
        dates = [_XPORT_DATE.fullmatch(field["nform"]) for field in reader.fields]
    for (name, column), date in zip(frame.items(), dates, strict=False):
        if column.dtype.kind == "f":
            frame[name] = column.mask(column.abs() == _XPORT_ZERO, 0.0)
            if date:
                frame[name] = pd.to_datetime(frame[name], unit=date.lastgroup, origin="1960-01-01")
    return frame


def _count_records(records: bytes, length: int) -> int:
    """The number of records, given that blanks pad the last one out to a full card."""
    content = max(len(records.rstrip(b" ")), len(records) - _XPORT_CARD + 1)
    count = -(-content // length)
    if len(records) % _XPORT_CARD or count * length > len(records):
        raise InputError(CUT_SHORT)
    return count


def _recode(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    texts = frame.columns[[dtype.kind not in "fM" for dtype in frame.dtypes]]
    values = [*frame.columns, *(value for name in texts for value in frame[name].dropna().unique())]
    raw = {value: value.encode("latin-1") for value in values if not value.isascii()}
    if not raw:
        return frame
    encoding = encoding or guess_encoding(b"\n".join(raw.values()))
    spelling = {}
    for value, encoded in raw.items():
        try:
            spelling[value] = encoded.decode(encoding)
        except UnicodeError:
            raise InputError(f"{encoded!r} is not {encoding}. Set the encoding option.") from None
    for name in texts:
        frame[name] = frame[name].map(lambda value: spelling.get(value, value))
    return frame.rename(columns=spelling)
