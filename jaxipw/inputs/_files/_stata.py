"""Stata files."""

import io

import pandas as pd

from jaxipw._errors import InputError, warn
from jaxipw.inputs._files._finish import finish_typed
from jaxipw.inputs._files._libraries import CUT_SHORT, library_errors
from jaxipw.inputs._files._options import Options


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    # The value labels come last, and pandas does not notice their loss.
    if data.startswith(b"<stata_dta>") and b"</stata_dta>" not in data[-64:]:
        raise InputError(CUT_SHORT)
    with library_errors("Stata file"):
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        labelled = _labelled_columns(data, list(frame.columns))
    for name, labels in labelled.items():
        frame[name] = _labels_or_codes(frame[name], labels, options)
    return finish_typed(frame, options)


def _labels_or_codes(codes: pd.Series, labels: pd.Series | None, options: Options) -> pd.Series:
    """A column's labels if every value has its own, and otherwise its numbers."""
    if labels is None:
        warn(f"Column {codes.name!r} gives two codes the same value label, so it keeps its codes.")
        return codes
    is_missing = codes.isin(options.missing_codes) | labels.isin(options.missing)
    labels = labels.mask(is_missing).cat.remove_unused_categories()
    words = [label for label in labels.cat.categories if isinstance(label, str)]
    if len(words) == len(labels.cat.categories):
        return labels
    if words:
        warn(
            f"Column {codes.name!r} has value labels for only some values, such as {words[0]!r}, "
            "so it keeps its numbers. If a code means missing, give it in the na_values option."
        )
    return codes.mask(is_missing)


def _labelled_columns(data: bytes, names: list[str]) -> dict[str, pd.Series | None]:
    """The columns that have value labels, as categories, or None where labels repeat."""
    try:
        frame = pd.read_stata(io.BytesIO(data), columns=names, order_categoricals=False)
    except ValueError:  # one such column fails the whole read, so close in on it
        if len(names) <= 1:
            return dict.fromkeys(names)
        half = len(names) // 2
        return _labelled_columns(data, names[:half]) | _labelled_columns(data, names[half:])
    return dict(frame.select_dtypes("category").items())
