"""SAS data sets and transport files."""

import re

import pandas as pd

from jaxipw._util.errors import InputError, warn
from jaxipw.inputs._files._finish import finish_typed
from jaxipw.inputs._files._libraries import CUT_SHORT, library_errors
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._files._readstat import Calendar, decode, parse
from jaxipw.inputs._messages import count

_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
_SECONDS = (
    "DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
    "|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT"
)
_CALENDAR = Calendar("1960-01-01", {_DAYS: (86_400, "s"), _SECONDS: (1, "ms")})
_ENCODING_BYTE = 70  # 0 if the file does not say, which pyreadstat may report as Windows-1252
# Its values that pyreadstat does not know, or knows by a name that Python does not.
_ENCODINGS = {
    39: "cp874",
    55: "cp720",
    123: "big5",
    126: "cp936",
    69: "mac_roman",
    70: "mac_arabic",
    72: "mac_greek",
    75: "mac_turkish",
    163: "mac_iceland",
    245: "mac_croatian",
    247: "mac_romanian",
}

_CARD = 80  # a transport file is made of cards of so many bytes
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) ")
_RECORDS = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8)? +HEADER RECORD!{7}(.{32})", re.DOTALL)


def read_sas(data: bytes, options: Options) -> pd.DataFrame:
    if data.startswith(b"HEADER RECORD"):
        frame, declared = _read_transport(data), None
    else:
        with library_errors("SAS file"):
            frame, declared = _read_data_set(data)
    return finish_typed(decode(frame, {}, options.encoding or declared)[0], options)


def _read_data_set(data: bytes) -> tuple[pd.DataFrame, str | None]:
    """The frame, and the encoding that the file declares."""
    code = int.from_bytes(data[_ENCODING_BYTE : _ENCODING_BYTE + 1])
    try:
        frame, _, declared, _ = parse("read_sas7bdat", data, _CALENDAR)
    except ValueError as error:
        # pyreadstat refuses a declaration that it does not know, even when told to ignore it.
        if not (code and "unsupported character set" in str(error)):
            raise
        frame, declared = _read_data_set(data[:_ENCODING_BYTE] + b"\0" + data[_ENCODING_BYTE + 1 :])
    return frame, _ENCODINGS.get(code, declared if code else None)


def _read_transport(data: bytes) -> pd.DataFrame:
    """pyreadstat takes whatever follows the header for rows, so they are counted here."""
    if (members := len(_MEMBER.findall(data))) > 1:
        raise InputError(f"it holds {members} data sets. Export the one to read on its own.")
    with library_errors("SAS file"):
        frame, _, _, length = parse("read_xport", data, _CALENDAR)
    header = _RECORDS.search(data)
    if header is None or length <= 0:
        raise InputError(CUT_SHORT)
    records = data[header.end() :]
    stated = re.fullmatch(rb" +([1-9]\d*) +", header[1])  # only version 8 can state their number
    if stated and _is_padding_after(int(stated[1]) * length, records):
        return frame.reindex(range(int(stated[1])))
    has_text = any(dtype.kind not in "fM" for dtype in frame.dtypes)
    n_rows = _count_records(records, length, has_text)
    if stated and n_rows < int(stated[1]):
        raise InputError(CUT_SHORT)
    return frame.reindex(range(n_rows))


def _is_padding_after(end: int, records: bytes) -> bool:
    return end <= len(records) and not records[end:].strip(b" \0")


def _count_records(records: bytes, length: int, has_text: bool) -> int:
    """The number of records, given that blanks, or else zero bytes, pad out the last card."""
    end = len(records.rstrip(b"\0"))
    if end % _CARD == 0:
        end = max(len(records[:end].rstrip(b" ")), end - _CARD + 1, 0)
    n_rows = -(-end // length)
    if _CARD * -(-n_rows * length // _CARD) > len(records):
        raise InputError(CUT_SHORT)
    rest = records[n_rows * length :]
    if b"\0" not in rest:
        return n_rows
    # Numbers that are all 0 are stored as zero bytes too, and can fill the last card exactly.
    if not (has_text or rest.strip(b"\0") or len(rest) % length or len(records) % _CARD):
        warn(
            f"The file ends in {count(len(rest) // length, 'row')} of nothing but zeros, read as "
            "data. If they are padding, remove them."
        )
        return len(records) // length
    warn(
        f"The zero bytes after {count(n_rows, 'row')} were taken for padding. If the file should "
        "have more rows, export or copy it again."
    )
    return n_rows
