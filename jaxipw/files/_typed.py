"""The formats that record each column's type: Parquet, Feather, Stata, SPSS and SAS.

pyarrow parses the first two, pandas parses Stata, and pyreadstat the last two. Stata and SPSS files
can also attach value labels to the codes in a column.
"""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from jaxipw._util.errors import InputError, warn
from jaxipw._util.text import count, may_be_rounded, trim
from jaxipw.files._cells import ReadOptions
from jaxipw.files._encoding import decode_cells, guess_encoding, is_encoding
from jaxipw.files._frame import finish_typed
from jaxipw.files._isolated import BYTES, isolated, run_pyreadstat, upgrade_feather
from jaxipw.files._source import CUT_SHORT, MAX_UNPACKED_BYTES, library_errors, require_library

Precision = Literal["s", "ms"]
ValueLabels = dict[str, dict[Any, str]]  # by column, the label of each code

# SAS and SPSS store dates as numbers, which only a display format tells from others. This is the
# day that they count from, and for each pattern of formats the unit in seconds and the precision.
Calendar = tuple[str, Mapping[str, tuple[int, Precision]]]

Texts = dict[bytes, str]

_SPSS_CALENDAR: Calendar = (
    "1582-10-14",
    {"[AEJS]?DATE|MOYR|QYR|WKYR": (1, "s"), "DATETIME|YMDHMS": (1, "ms")},
)
_ZLIB_PACKING = 1032  # the most that zlib can compress

_SAS_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
_SAS_SECONDS = (
    "DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
    "|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT"
)
_SAS_CALENDAR: Calendar = ("1960-01-01", {_SAS_DAYS: (86_400, "s"), _SAS_SECONDS: (1, "ms")})
_ENCODING_BYTE = 70  # 0 if the file does not say, which pyreadstat may report as Windows-1252
# Its values that pyreadstat does not know, or knows by a name that Python does not.
_SAS_ENCODINGS = {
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
_SMALL_BYTES = 2**23  # up to here, lists of Python objects cost less than importing pandas again


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    require_library("pyarrow", "reading Parquet")
    from pyarrow import BufferReader, parquet

    with library_errors("Parquet file"):
        frame = _to_frame(parquet.ParquetFile(BufferReader(data)).read())
    return finish_typed(frame, options)


def read_feather(data: bytes, options: ReadOptions) -> pd.DataFrame:
    require_library("pyarrow", "reading Feather")
    from pyarrow import BufferReader, ipc

    with library_errors("Feather file"):
        data = isolated(upgrade_feather, data) if data.startswith(b"FEA1") else data
        frame = _to_frame(ipc.open_file(BufferReader(data)).read_all())
    return finish_typed(frame, options)


def _with_signed_codes(table: Any) -> Any:
    """Polars numbers its categories without a sign, which older pyarrow cannot hand to pandas."""
    import pyarrow as pa

    for position, field in enumerate(table.schema):
        kind = field.type
        if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
            signed = pa.dictionary(pa.int64(), kind.value_type, kind.ordered)
            table = table.set_column(position, field.name, table.column(position).cast(signed))
    return table


def _to_frame(table: Any) -> pd.DataFrame:
    from pyarrow import types

    table.validate(full=True)
    frame = _with_signed_codes(table).to_pandas()
    # A named index is a variable that pandas set aside.
    named = any(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not named)
    for field, values in zip(table.schema, table.columns, strict=True):
        is_one_column = list(frame.columns).count(field.name) == 1
        if is_one_column and types.is_integer(field.type) and may_be_rounded(frame[field.name]):
            whole, missing = np.asarray(values.fill_null(0)), np.asarray(values.is_null())
            frame[field.name] = pd.arrays.IntegerArray(whole, missing)
    return frame


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    # The value labels come last, and pandas does not notice their loss.
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-64:]:
        raise InputError(CUT_SHORT)
    texts: Texts = {}
    with library_errors("Stata file"), warnings.catch_warnings(record=True) as caught:
        frame = _parse_stata(data, texts, convert_categoricals=False)
    if (in_utf8 := decode_cells(texts, None)) is None and any(
        issubclass(each.category, UnicodeWarning) for each in caught
    ):
        warn("Some text in the Stata file is not UTF-8 and was read as Latin-1. Check the labels.")
    with library_errors("Stata file"):
        if in_utf8 and in_utf8 != texts:
            texts = in_utf8
            frame = _parse_stata(data, texts, convert_categoricals=False)
        frame = _restore_years(data, texts, frame)
        labels = _value_labels(data, texts, frame)
    return finish_typed(_with_value_labels(frame, labels, options), options)


class _StataReader(StataReader):
    """Spells what is not ASCII as `texts` does, and adds to them pandas' reading of the rest.

    pandas takes a text that is cut inside a character for Latin-1, and only here are its bytes
    still to be seen.
    """

    texts: Texts

    def _decode(self, s: bytes) -> str:
        if (stored := s.partition(b"\0")[0]).isascii():
            return stored.decode()
        if stored not in self.texts:
            self.texts[stored] = super()._decode(stored)
        return self.texts[stored]


def _parse_stata(data: bytes, texts: Texts, **settings: Any) -> pd.DataFrame:
    with _StataReader(io.BytesIO(data), **settings) as reader:
        reader.texts = texts
        frame = reader.read()
        reader.value_labels()
        return frame


def _restore_years(data: bytes, texts: Texts, frame: pd.DataFrame) -> pd.DataFrame:
    """A column in the format %ty holds years, which pandas turns into their first days."""
    dated = [name for name, column in frame.items() if _holds_dates(column)]
    if not dated:
        return frame
    stored = _parse_stata(
        data, texts, columns=dated, convert_dates=False, convert_categoricals=False
    )
    for name in dated:
        pairs = zip(frame[name].dropna(), stored[name].dropna(), strict=False)
        if all((day.year, day.month, day.day) == (int(number), 1, 1) for day, number in pairs):
            frame[name] = stored[name]
    return frame


def _holds_dates(column: pd.Series) -> bool:
    # Before pandas 3, dates beyond the reach of nanoseconds are Python objects.
    return pd.api.types.infer_dtype(column).startswith("datetime") and column.notna().any()


def _value_labels(
    data: bytes, texts: Texts, codes: pd.DataFrame
) -> dict[str, dict[Any, str] | None]:
    """The labels of the codes that occur. pandas shows whose they are only by applying them."""
    names = list(codes.columns)
    try:
        frame = _parse_stata(data, texts, columns=names, convert_dates=False)
    except ValueError:  # one column in which labels repeat fails the whole read, so close in on it
        if len(names) <= 1:
            return dict.fromkeys(names)
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        early, late = (_value_labels(data, texts, codes[half]) for half in halves)
        return early | late
    labels: dict[str, dict[Any, str] | None] = {}
    for name, column in frame.select_dtypes("category").items():
        first = ~column.duplicated()
        pairs = zip(codes[name][first], column[first], strict=True)
        labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return labels


def read_spss(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """pyreadstat blanks the values that the file declares missing, as pandas does for Stata."""
    with library_errors("SPSS file"):
        reader = "read_sav" if data.startswith(b"$FL") else "read_por"
        packing = _ZLIB_PACKING if data.startswith(b"$FL3") else 1
        frame, labels, declared, _ = _parse_readstat(reader, data, _SPSS_CALENDAR, packing)
    if reader == "read_por":
        _check_portable(data, options)
    else:
        frame, labels = _decode_all(frame, labels, options.encoding or declared)
    return finish_typed(_with_value_labels(frame, labels, options), options)


def _check_portable(data: bytes, options: ReadOptions) -> None:
    if options.encoding:
        raise InputError("the encoding option does not apply to SPSS portable files. Leave it out.")
    if not data.rstrip(b" \r\n\x1a\0").endswith(b"Z"):  # the mark that ends the rows
        raise InputError(CUT_SHORT)


def read_sas(data: bytes, options: ReadOptions) -> pd.DataFrame:
    if data.startswith(b"HEADER RECORD"):
        frame, declared = _read_transport(data), None
    else:
        with library_errors("SAS file"):
            frame, declared = _read_data_set(data)
    return finish_typed(_decode_all(frame, {}, options.encoding or declared)[0], options)


def _read_data_set(data: bytes) -> tuple[pd.DataFrame, str | None]:
    """The frame, and the encoding that the file declares."""
    code = int.from_bytes(data[_ENCODING_BYTE : _ENCODING_BYTE + 1])
    try:
        frame, _, declared, _ = _parse_readstat("read_sas7bdat", data, _SAS_CALENDAR)
    except ValueError as error:
        # pyreadstat refuses a declaration that it does not know, even when told to ignore it.
        if not (code and "unsupported character set" in str(error)):
            raise
        frame, declared = _read_data_set(data[:_ENCODING_BYTE] + b"\0" + data[_ENCODING_BYTE + 1 :])
    return frame, _SAS_ENCODINGS.get(code, declared if code else None)


def _read_transport(data: bytes) -> pd.DataFrame:
    """pyreadstat takes whatever follows the header for rows, so they are counted here."""
    if (members := len(_MEMBER.findall(data))) > 1:
        raise InputError(f"it holds {members} data sets. Export the one to read on its own.")
    with library_errors("SAS file"):
        frame, _, _, length = _parse_readstat("read_xport", data, _SAS_CALENDAR)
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


def _parse_readstat(
    reader: str, data: bytes, calendar: Calendar, packing: int = 1
) -> tuple[pd.DataFrame, ValueLabels, str | None, int]:
    """The undecoded frame, its value labels, its declared encoding and the bytes in a row.

    `reader` names a function of pyreadstat. A byte of the file can hold `packing` rows.
    """
    most_rows, most_cells = packing * len(data), max(len(data), MAX_UNPACKED_BYTES // 8)
    output = "dict" if len(data) <= _SMALL_BYTES else "pandas"
    try:
        columns, found = isolated(run_pyreadstat, reader, data, most_rows, most_cells, output)
    except ValueError as error:
        if repeated := re.match("column .* is duplicated", str(error)):
            raise InputError(f"{repeated[0]}. Rename one of them.") from None
        raise
    if columns is None:
        if found["number_rows"] > most_rows:
            raise InputError(CUT_SHORT)
        raise InputError(
            f"it unpacks to more than {most_cells:,} cells. Save it with fewer columns, or as CSV."
        )
    frame = _with_dates(pd.DataFrame(columns), found["original_variable_types"], calendar)
    # Programs declare ASCII when they have not been told what the other bytes mean.
    declared = found["encoding"]
    encoding = declared if is_encoding(declared) and "ASCII" not in declared else None
    row_bytes = sum(found["variable_storage_width"].values())
    return frame, found["variable_value_labels"], encoding, row_bytes


def _with_dates(
    frame: pd.DataFrame, formats: dict[str, str | None], calendar: Calendar
) -> pd.DataFrame:
    origin, units = calendar
    for name, shown_as in formats.items():
        for pattern, (seconds, unit) in units.items():
            is_date = re.fullmatch(rf"({pattern})[\d.]*", shown_as or "", re.IGNORECASE)
            if is_date and frame[name].dtype.kind == "f":
                frame[name] = _dates(frame[name] * seconds, origin, unit)
    return frame


def _dates(seconds: pd.Series, origin: str, unit: Precision) -> np.ndarray:
    ticks = (seconds * (np.timedelta64(1, "s") / np.timedelta64(1, unit))).round()
    if (ticks.abs() > 2.0**62).any():
        raise InputError(f"column {seconds.name!r} is shown as dates, but holds no such date.")
    return np.datetime64(origin, unit) + ticks.to_numpy().astype(f"m8[{unit}]")


def _decode_all(
    frame: pd.DataFrame, labels: ValueLabels, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Decode the names, cells and value labels that `_parse_readstat` gave.

    It parses text as Latin-1, which keeps every byte. The encodings are then Python's, as for every
    other format, and one that the file does not name can be guessed.
    """
    columns = frame.columns[[dtype.kind not in "fM" for dtype in frame.dtypes]]
    cells = (value for name in columns for value in frame[name].unique())
    labelled = (part for codes in labels.values() for pair in codes.items() for part in pair)
    spell = _decoder([*frame.columns, *cells, *labelled], encoding)
    if spell is None:
        return frame, labels
    for name in columns:
        frame[name] = frame[name].map(spell)
    return frame.rename(columns=spell), {
        spell(name): {spell(code): spell(label) for code, label in codes.items()}
        for name, codes in labels.items()
    }


def _decoder(values: list[Any], encoding: str | None) -> Callable[[Any], Any] | None:
    """A function that decodes any of these values, or None if they are all ASCII."""
    raw = {v: v.encode(BYTES) for v in values if isinstance(v, str) and not v.isascii()}
    if not raw:
        return None
    if (texts := decode_cells(raw.values(), encoding)) is not None:
        return lambda value: texts[raw[value]] if value in raw else value
    encoding = encoding or guess_encoding(b"\n".join(raw.values()))
    spelling = {}
    for value, encoded in raw.items():
        try:
            spelling[value] = encoded.decode(encoding)
        except UnicodeError:
            raise InputError(f"{encoded!r} is not {encoding}. Set the encoding option.") from None
    return lambda value: spelling.get(value, value)


def _with_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str] | None], options: ReadOptions
) -> pd.DataFrame:
    """The frame with labels in place of codes, in each column where that loses nothing.

    None stands for labels of which it is known only that two codes share one.
    """
    options = options.for_columns(frame.columns)
    for name, of_codes in labels.items():
        if of_codes is None:
            _warn_of_shared_label(name)
        elif frame[name].dtype.kind != "M":
            frame[name] = _labels_or_codes(frame[name], of_codes, options.of_column(name))
    return frame


def _labels_or_codes(
    codes: pd.Series, labels: Mapping[Any, str], options: ReadOptions
) -> pd.Series:
    """A column's labels if every value has its own, and otherwise its codes."""
    labels = {code: trim(label) for code, label in labels.items() if trim(label)}

    def is_missing(code: Any) -> bool:
        if code in options.missing_codes or code in options.na_values:
            return True
        # A code such as NA is no missing value if the file labels it Namibia.
        return labels.get(code, code) in options.missing

    codes = codes.mask(codes.isin([code for code in codes.dropna().unique() if is_missing(code)]))
    used = sorted(codes.dropna().unique())
    words = [labels[code] for code in used if code in labels]
    if len(set(words)) < len(words):
        _warn_of_shared_label(codes.name)
    elif words and len(words) == len(used):
        return pd.Series(pd.Categorical.from_codes(pd.Index(used).get_indexer(codes), words))
    elif words:
        kept = "numbers" if codes.dtype.kind in "iuf" else "codes"
        warn(
            f"Column {codes.name!r} has value labels for only some values, such as {words[0]!r}, "
            f"so it keeps its {kept}. If a code means missing, give it in the na_values option."
        )
    return codes


def _warn_of_shared_label(name: str) -> None:
    warn(f"Column {name!r} gives two codes the same value label, so it keeps its codes.")
