"""The parsers that a damaged file can crash, each run in a process of its own.

pyreadstat, and pyarrow on Feather version 1, trust the offsets in a file. A wrong one ends the
process, which must not be the user's notebook. That process runs this file as a script, so it
imports nothing from the package.
"""

import io
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

BYTES = "ISO-8859-1"  # the encoding that keeps every byte
_METADATA = (
    "number_rows",
    "number_columns",
    "original_variable_types",
    "variable_storage_width",
    "variable_value_labels",
)


def isolated(parser: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function of this file in a new process. Any failure is a ValueError or MemoryError."""
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", __file__, parser.__name__],
        input=pickle.dumps(arguments),
        capture_output=True,
        env=os.environ | settings,
        check=False,
    )
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(reason or "the parser crashed or ran out of memory")
    if isinstance(result := pickle.loads(done.stdout), Exception):
        raise result
    return result


def upgrade_feather(data: bytes) -> bytes:
    """Feather version 1 as version 2."""
    from pyarrow import BufferReader, feather, ipc

    table = feather.read_table(BufferReader(data))
    table.validate(full=True)
    with ipc.new_file(upgraded := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return upgraded.getvalue()


def run_pyreadstat(
    reader: str, data: bytes, most_rows: int, most_cells: int, output_format: str
) -> tuple[dict[str, np.ndarray] | None, dict[str, Any]]:
    """The columns, or None if the header claims too many cells, and the metadata.

    Text comes as `BYTES`, except from a portable file, which has a character table of its own.
    """
    import pyreadstat

    warnings.filterwarnings("error", "column .* is duplicated")
    as_bytes = {} if reader == "read_por" else {"encoding": BYTES}

    def read(**settings: Any) -> tuple[Any, Any]:
        # Its own conversion knows few of the date formats, and wraps a duration round at 24 hours.
        settings |= {"disable_datetime_conversion": True, "output_format": output_format}
        return getattr(pyreadstat, reader)(io.BytesIO(data), **settings)

    # It would fill an array for as many rows as the header claims, however damaged that is.
    _, found = read(metadataonly=True, **as_bytes)
    rows, columns, declared = found.number_rows or 0, None, None
    if rows <= most_rows and rows * found.number_columns <= most_cells:
        table, found = read(**as_bytes)
        is_text = {name: kind == "string" for name, kind in found.readstat_variable_types.items()}
        columns = {
            name: np.array(table[name], object if is_text[name] else float) for name in table
        }
        with suppress(pyreadstat.ReadstatError, UnicodeError):  # unknown, or untrue of the names
            declared = read(metadataonly=True)[1].file_encoding
    return columns, {name: getattr(found, name) for name in _METADATA} | {"encoding": declared}


def _serve(name: str) -> None:
    try:
        result = globals()[name](*pickle.load(sys.stdin.buffer))
    except MemoryError:
        result = MemoryError()
    except Exception as error:  # its own class may need the parser's library to be unpickled
        result = ValueError(str(error) or type(error).__name__)
    pickle.dump(result, sys.stdout.buffer)


if __name__ == "__main__":
    _serve(sys.argv[1])
