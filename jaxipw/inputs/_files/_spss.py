"""SPSS files: .sav, compressed .zsav and portable .por."""

import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw.inputs._files._finish import finish_typed
from jaxipw.inputs._files._libraries import CUT_SHORT, library_errors
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._files._readstat import Calendar, decode, parse
from jaxipw.inputs._files._value_labels import with_value_labels

_CALENDAR = Calendar(
    "1582-10-14", {"[AEJS]?DATE|MOYR|QYR|WKYR": (1, "s"), "DATETIME|YMDHMS": (1, "ms")}
)
_ZLIB_PACKING = 1032  # the most that zlib can compress


def read_spss(data: bytes, options: Options) -> pd.DataFrame:
    """pyreadstat blanks the values that the file declares missing, as pandas does for Stata."""
    with library_errors("SPSS file"):
        reader = "read_sav" if data.startswith(b"$FL") else "read_por"
        packing = _ZLIB_PACKING if data.startswith(b"$FL3") else 1
        frame, labels, declared, _ = parse(reader, data, _CALENDAR, packing)
    if reader == "read_por":
        _check_portable(data, options)
    else:
        frame, labels = decode(frame, labels, options.encoding or declared)
    return finish_typed(with_value_labels(frame, labels, options), options)


def _check_portable(data: bytes, options: Options) -> None:
    if options.encoding:
        raise InputError("the encoding option does not apply to SPSS portable files. Leave it out.")
    if not data.rstrip(b" \r\n\x1a\0").endswith(b"Z"):  # the mark that ends the rows
        raise InputError(CUT_SHORT)
