"""Parquet files."""

import pandas as pd

from jaxipw.inputs._files._finish import finish_typed
from jaxipw.inputs._files._libraries import library_errors, require
from jaxipw.inputs._files._options import Options


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    require("pyarrow", "reading Parquet")
    from pyarrow import BufferReader, parquet

    with library_errors("Parquet file"):
        table = parquet.ParquetFile(BufferReader(data)).read()
        table.validate(full=True)
        frame = table.to_pandas()
        # A named index is a variable that pandas set aside.
        named = any(name is not None and name not in frame for name in frame.index.names)
        frame = frame.reset_index(drop=not named)
    return finish_typed(frame, options)
