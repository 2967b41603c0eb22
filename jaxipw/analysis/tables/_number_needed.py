"""The number needed to treat: 1 over a difference in risk."""

from typing import Any

import numpy as np
import pandas as pd

from jaxipw._util.errors import InputError
from jaxipw._util.text import count
from jaxipw.analysis.tables._contrasts import contrast_table
from jaxipw.analysis.tables._tables import Tables
from jaxipw.core import curve_named


def number_needed_table(tables: Tables, of: str | None, reference: Any) -> pd.DataFrame:
    if (quantity := curve_named(of, tables.fitted.data)).scale != "probability":
        raise InputError(f"A number needed is of a difference in risk. {quantity.name} is no risk.")
    table = inverted(contrast_table(tables, of, "difference", reference))
    if number := int(np.count_nonzero(table["lower"] > table["upper"])):
        tables.report(
            f"In {count(number, 'row')} there may be no effect, so the interval of the number "
            "needed runs through infinity. There lower is above upper, and the interval holds "
            "what is above lower, and what is below upper."
        )
    return table


def inverted(differences: pd.DataFrame) -> pd.DataFrame:
    """A limit of 0 is approached from within the interval, which gives its inverse a sign."""
    estimate, low, high = (differences[name] for name in ("estimate", "lower", "upper"))
    high = high.where(high != 0, -0.0)
    inverse = {"estimate": 1 / (estimate + 0.0), "lower": 1 / high, "upper": 1 / (low + 0.0)}
    return differences.drop(columns="se").assign(**inverse)
