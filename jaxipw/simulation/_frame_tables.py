"""The tables that Python analyses return, and the truth that is joined to their rows."""

import inspect
import json
from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxipw._util.errors import InputError
from jaxipw._util.text import listing, show
from jaxipw.simulation._grid import Scenario, StudyGrid, label_of
from jaxipw.simulation._performance import MEASURES

Row = tuple[tuple[Hashable, Hashable], ...]  # each label that it has, with its column, in order

# The columns that are numbers and not labels. Those after `p_value` are in this package's tables.
VALUES = (
    *("estimate", "se", "lower", "upper", "p_value", "statistic", "df", "band_lower"),
    *("band_upper", "e_value", "e_value_limit", "missing_information", "events", "person_time"),
    "crude",
)
_IS_VALUE = frozenset(VALUES).__contains__


def is_label(column: Any) -> bool:
    """Of a study's table."""
    name = str(column).removesuffix("_mcse")
    return not (_IS_VALUE(name) or name in (*MEASURES, "truth", "replicates"))


def encoded(analysis: str, result: Any) -> tuple[bytes, bytes]:
    """The labels as JSON, and the values as float64. Every replicate pays for this."""
    table = result if isinstance(result, pd.DataFrame) else _as_table(analysis, result)
    if any(name is not None for name in table.index.names):
        table = table.reset_index(drop=set(table.index.names) <= set(table.columns))
    names, cells = table.columns.tolist(), table.to_numpy(object)
    if not ("estimate" in names or "p_value" in names) or len(set(names)) < len(names):
        raise InputError(
            f"The analysis {analysis!r} must return a table with a column 'estimate', and no name "
            f"twice, but its columns are {listing(names, 20)}."
        )
    values = [k for k, name in enumerate(names) if _IS_VALUE(name)]
    labels = [k for k, name in enumerate(names) if not _IS_VALUE(name)]
    try:
        numbers = cells[:, values].astype(float)
    except (TypeError, ValueError):
        numbers = _floats(table.iloc[:, values], f"the table of the analysis {analysis!r}")
    headings = [[names[k] for k in each] for each in (labels, values)]
    return _json([*headings, cells[:, labels].tolist()]).encode(), numbers.tobytes()


def decoded(labels: bytes) -> tuple[list[Hashable], list[str], list[Row]]:
    """The names of the labels, those of the values, and the rows."""
    names, values, rows = _hashable(json.loads(labels))
    pairs = ([(k, x) for k, x in zip(names, row, strict=True) if x is not None] for row in rows)
    return list(names), list(values), [tuple(sorted(x, key=lambda x: str(x[0]))) for x in pairs]


def _as_table(analysis: str, result: Any) -> pd.DataFrame:
    if isinstance(result, pd.Series):
        is_row = "estimate" in result.index or "p_value" in result.index
        index = [name or "index" for name in result.index.names]
        result = result.to_dict() if is_row else result.rename_axis(index).to_frame("estimate")
    elif hasattr(result, "to_pandas"):
        result = result.to_pandas()
    elif isinstance(result, Real) or getattr(result, "shape", None) == ():
        result = {"estimate": result}
    if isinstance(result, Mapping):
        is_row = not any(map(pd.api.types.is_list_like, result.values()))
        result = pd.DataFrame([result] if is_row else result)
    if not isinstance(result, pd.DataFrame):
        raise InputError(
            f"The analysis {analysis!r} must return a table with a column 'estimate', such as that "
            f"of fit.contrast, not a {type(result).__name__}."
        )
    return result


def _floats(table: pd.DataFrame, where: str) -> Float[np.ndarray, "row column"]:
    try:
        return table.astype(object).where(table.notna(), np.nan).to_numpy(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"In {where}, {listing(list(table))} must be numbers: {error}.") from None


def _plain(label: Any) -> Any:
    if label is pd.NA or label is pd.NaT:
        return None
    return label.item() if getattr(label, "shape", None) == () else str(label)


_json = json.JSONEncoder(default=_plain).encode


def _hashable(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    return str(value) if isinstance(value, dict) else None if value != value else value


def described(row: Row) -> str:
    return ", ".join(f"{name} = {show(label)}" for name, label in row) or "its only row"


class TrueValues(NamedTuple):
    """Those of one cell. A number is one row without labels."""

    names: list[Hashable]
    rows: list[Row]
    values: Float[np.ndarray, "row 2"]  # with their Monte Carlo errors
    is_shared: bool = False  # by scenarios that it does not tell apart

    def places(self, analysis: Any, names: list[Hashable], rows: list[Row]) -> list[int]:
        """For each row of an analysis, whose labels have those names, the truth's that agrees."""
        shared, where = [x for x in self.names if x in names], f"the analysis {analysis!r}"
        unused = [x for x in self.names if x not in names]
        unknown = [x for x in names if x not in shared]
        if unused and unknown and (not shared or len({_of(x, unknown) for x in rows}) > 1):
            raise InputError(
                f"truth has the columns {listing(unused)}, but the rows of {where} have "
                f"{listing(unknown)}. Give both the same labels."
            )
        found: dict[Hashable, list[int]] = {}
        for place, row in enumerate(self.rows):
            found.setdefault(_of(row, shared), []).append(place)
        for row in rows:
            if (places := found.get(_of(row, shared))) is None:
                has = "; ".join(map(described, self.rows[:4])) if self.rows else "none in this cell"
                raise InputError(
                    f"truth has no row for {described(row)}, which {where} estimates. Its rows are "
                    f"such as: {has}. Add that one, with NaN if it is unknown."
                )
            if len(np.unique(self.values[places, 0])) > 1:
                remedy = f"Give the analysis's table {listing(unused)}." if unused else "Keep one."
                raise InputError(
                    f"truth has {len(places)} different values for {described(row)} in {where}. "
                    f"{remedy}"
                )
        return [found[_of(row, shared)][0] for row in rows]


def _of(row: Row, names: list[Hashable]) -> Row:
    return tuple(pair for pair in row if pair[0] in names)


def true_values(
    truth: Any, grid: StudyGrid
) -> Callable[[dict[str, Any], Scenario], TrueValues | None]:
    """Gives those of a cell, from its labels and its scenario. A function is not called twice."""
    keywords, known = list(grid.scenarios[0]), dict[Hashable, Any]()
    taken = _taken(truth, keywords) if callable(truth) else []

    def for_cell(labels: dict[str, Any], scenario: Scenario) -> TrueValues | None:
        if (key := tuple(labels[name] for name in taken)) not in known:
            given = {name: ({"n": labels["n"]} | scenario)[name] for name in taken}
            known[key] = _as_truth(truth(**given) if callable(truth) else truth)
        table = known[key]
        own = [name for name in labels if name in table]
        for name in own:
            table = table.loc[np.array([label_of(x) == labels[name] for x in table[name]], bool)]
        names = [name for name in table if is_label(name) and name not in own]
        rows = decoded(_json([names, [], table[names].to_numpy(object).tolist()]).encode())[2]
        is_shared = len(grid.scenarios) > 1 and {*taken, *own}.isdisjoint(keywords)
        return TrueValues(names, rows, _floats(table[["truth", "se"]], "truth"), is_shared)

    return (lambda *_: None) if truth is None else for_cell


def _taken(truth: Callable[..., Any], keywords: list[str]) -> list[str]:
    signature = inspect.signature(truth)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    taken = [x for x in ["n", *keywords] if x in signature.parameters or (takes_any and x != "n")]
    try:
        signature.bind(**dict.fromkeys(taken))
    except TypeError as error:
        raise InputError(
            f"truth is called with any of the keywords {listing(['n', *keywords], 20)} that it "
            f"takes, which fails: {error}."
        ) from None
    return taken


def _as_truth(given: Any) -> pd.DataFrame:
    """With the columns `truth` and `se`. An analysis of a huge sample may stand for one."""
    if isinstance(given, Real) or getattr(given, "shape", None) == ():
        return pd.DataFrame({"truth": [float(given)], "se": 0.0})
    if isinstance(given, pd.Series):
        given = given.rename_axis([x or "index" for x in given.index.names]).to_frame("truth")
    if not (isinstance(given, pd.DataFrame) and {"truth", "estimate"} & set(given)):
        found = listing(list(given), 20) if isinstance(given, pd.DataFrame) else show(given)
        raise InputError(
            "truth must be a number, a data frame with a column 'truth' and the labels of the "
            f"rows, or a function that returns one of those, not {found}."
        )
    if any(name is not None for name in given.index.names):
        given = given.reset_index(drop=set(given.index.names) <= set(given))
    if "truth" in given:
        return given.assign(se=0.0)
    errors = given["se"].fillna(0) if "se" in given else 0.0
    return given.assign(truth=given["estimate"], se=errors)
