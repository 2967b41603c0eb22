"""Value labels, which Stata and SPSS attach to the codes in a column."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxipw._util.errors import warn
from jaxipw.inputs._files._options import Options
from jaxipw.inputs._spelling import trim


def with_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str] | None], options: Options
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


def _labels_or_codes(codes: pd.Series, labels: Mapping[Any, str], options: Options) -> pd.Series:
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
