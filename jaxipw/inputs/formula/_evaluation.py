"""Computes a formula's expressions, so that they mean what they do in pandas and R.

Every operator and call in an expression is rerouted to a method of `Evaluator`, which sees the
values before pandas does. Where pandas and R agree it gives their result. Where they differ it
gives the one that is plainly meant, or else refuses. The functions that a formula can name are
formulaic's, mended where they differ from R's.
"""

import ast
import inspect
import operator
from collections import UserString
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from jaxipw._util import limits
from jaxipw.inputs._columns import RowNames
from jaxipw.inputs.formula._operands import (
    COMPARISONS,
    Comparer,
    Operand,
    arithmetic,
    as_number,
    dtype_kind,
    is_category,
    logic,
)

_MAX_DEGREE = 100  # of a B-spline, whose cost grows with the square of its degree
_BASES = ("bs", "cc", "cr", "cs", "poly")
_OF_NUMBERS = (*_BASES, "center", "scale", "standardize")

_SELF = "_evaluator"
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "UAdd": operator.pos,
    "USub": operator.neg,
}
_LOGIC = {"BitAnd": "&", "BitOr": "|", "BitXor": "^", "Invert": "~"}
_COMPARE = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}
_OTHER: dict[str, Callable[..., Any]] = {
    "Not": operator.not_,
    "Is": operator.is_,
    "IsNot": operator.is_not,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
    "MatMult": lambda left, right: as_number(left) @ as_number(right),
}
_UFUNC_OPERATORS = {
    np.bitwise_and: "BitAnd",
    np.bitwise_or: "BitOr",
    np.bitwise_xor: "BitXor",
    np.invert: "Invert",
    np.equal: "Eq",
    np.not_equal: "NotEq",
    np.less: "Lt",
    np.less_equal: "LtE",
    np.greater: "Gt",
    np.greater_equal: "GtE",
}
_KEEP_CONDITIONS = (np.maximum, np.minimum, np.fmax, np.fmin, np.absolute)
_ARITHMETIC_METHODS = ("add", "radd", "sub", "rsub", "subtract", "mul", "multiply", "pow", "dot")


@dataclass(frozen=True)
class Basis:
    """A spline or polynomial that waits until the size of the whole design has been checked."""

    width: int
    build: Callable[[], Any]


class Evaluator:
    """Computes one expression.

    Attributes:
        warnings: What the user should be told about it.
        widest: The most columns that any call in it asked for.
    """

    def __init__(
        self,
        expression: str,
        operands: Mapping[str, Operand],
        rows: RowNames,
        check_width: Callable[[int], None],
    ) -> None:
        self._tree = ast.parse(expression, mode="eval")
        nodes = list(ast.walk(self._tree))
        names = {node.id for node in nodes if isinstance(node, ast.Name)} & operands.keys()
        self._series = {name: operands[name].series for name in names}
        self._operands = {id(operands[name].series): operands[name] for name in names}
        self._check_width = check_width
        constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        self.warnings: list[str] = []
        self._comparer = Comparer(self._operands, constants, rows, self.warnings)
        self.widest = 0

    def evaluate(self) -> Any:
        root = self._tree.body
        waits = isinstance(root, ast.Call) and getattr(root.func, "id", None) in _BASES
        tree = _Reroute().visit(self._tree)
        if waits:
            tree.body.func.attr = "plan"
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        return eval(code, FUNCTIONS | self._series | {_SELF: self})

    def stored(self, value: Any) -> Any:
        operand = self._operands.get(id(value))
        return value if operand is None else operand.stored

    def select(self, values: Any, key: Any) -> Any:
        mask = self.stored(key)
        if id(values) in self._operands and id(key) in self._operands and dtype_kind(mask) != "b":
            raise TypeError("rows are chosen by a condition, as in age[smoker == 1]")
        return values[mask if dtype_kind(mask) == "b" else key]

    def operate(self, op: str, *values: Any) -> Any:
        if op in _ARITHMETIC:
            return arithmetic(_ARITHMETIC[op], *values)
        if op == "BitAnd" and dtype_kind(values[0]) == "i" and type(values[1]) is int:
            return values[0] & values[1]  # a test of bits, as in flags.astype(int) & 4
        if op in _LOGIC:
            return logic(_LOGIC[op], *map(self.stored, values))
        if op in _COMPARE:
            return self._comparer.compare(_COMPARE[op], *values)
        if op in ("In", "NotIn"):
            found = self._comparer.contains(*values)
            return found if op == "In" else np.logical_not(found)
        return _OTHER[op](*values)

    def plan(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Basis:
        name = _NAMES.get(id(function), "")
        if name in _OF_NUMBERS:
            arguments = tuple(as_number(_counted(argument)) for argument in arguments)
            options = {key: _counted(value) for key, value in options.items()}
        width = _planned_width(name, arguments, options)
        self._check_width(width)
        self.widest = max(self.widest, width)
        return Basis(width, partial(function, *arguments, **options))

    def call(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        if isinstance(function, np.ufunc):
            return self._ufunc(function, arguments, options)
        if function is sum:
            return self._sum(*arguments, **options)
        if function is np.isin and len(arguments) == 2 and not options:
            return np.asarray(self._comparer.isin(*arguments))
        if function is np.select and arguments:
            arguments = (list(map(self.stored, arguments[0])), *arguments[1:])
        return self.plan(function, *arguments, **options).build()

    def _ufunc(self, function: np.ufunc, values: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if len(values) > function.nin:  # NumPy would overwrite the extra one with the result
            takes = "one argument" if function.nin == 1 else "two arguments. Nest the calls"
            raise TypeError(f"{function.__name__}() takes {takes}")
        if function in _UFUNC_OPERATORS and not options:
            return self.operate(_UFUNC_OPERATORS[function], *values)
        if function in _KEEP_CONDITIONS:
            return function(*values, **options)
        if "where" in options:
            options["where"] = self.stored(options["where"])
        return arithmetic(partial(function, **options) if options else function, *values)

    def _sum(self, values: Any, start: Any = 0) -> Any:
        if np.ndim(start) and getattr(values, "ndim", None) == 1:
            raise TypeError("sum(a, b) adds the total of a to b. To add columns, write I(a + b)")
        return reduce(partial(arithmetic, operator.add), values, start)

    def method(self, receiver: Any, name: str, /, *arguments: Any, **options: Any) -> Any:
        if not isinstance(receiver, pd.Series):
            return self.call(getattr(receiver, name), *arguments, **options)
        if name in COMPARISONS and len(arguments) == 1 and not options:
            return self._comparer.compare(name, receiver, *arguments)
        if name in ("isin", "between"):
            return getattr(self._comparer, name)(receiver, *arguments, **options)
        if name in _ARITHMETIC_METHODS:
            receiver, arguments = as_number(receiver), tuple(map(as_number, arguments))
        elif name in ("where", "mask") and arguments:
            arguments = (self.stored(arguments[0]), *arguments[1:])
        if id(receiver) in self._operands:
            return _column_method(self._operands[id(receiver)], name, arguments, options)
        return getattr(receiver, name)(*arguments, **options)


class _Reroute(ast.NodeTransformer):
    def _to(self, method: str, *arguments: ast.expr, keywords: Any = ()) -> ast.Call:
        function = ast.Attribute(ast.Name(_SELF, ast.Load()), method, ast.Load())
        return ast.Call(function, list(arguments), list(keywords))

    def _operate(self, op: ast.AST, *operands: ast.expr) -> ast.Call:
        return self._to("operate", ast.Constant(type(op).__name__), *operands)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return self._operate(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return self._operate(node.op, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        single = len(node.ops) == 1
        return self._operate(node.ops[0], node.left, node.comparators[0]) if single else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        by_name = isinstance(node.slice, ast.Name) and isinstance(node.ctx, ast.Load)
        return self._to("select", node.value, node.slice) if by_name else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(
                func=ast.Name(id="C" | "I" as outer),
                args=[
                    ast.Call(func=ast.Attribute(attr="astype" | "map" as inner)) as labels,
                    *rest,
                ],
            ) if outer == "C" or inner == "astype":
                # This only names the levels, and the design's columns are called after them.
                self.generic_visit(labels)
                node.args = [labels, *map(self.visit, rest)]
            case _:
                self.generic_visit(node)
        if isinstance(node.func, ast.Attribute):
            receiver = node.func.value, ast.Constant(node.func.attr)
            return self._to("method", *receiver, *node.args, keywords=node.keywords)
        return self._to("call", node.func, *node.args, keywords=node.keywords)


def _counted(value: Any) -> Any:
    """Knots can come from a generator, which does not know its length. One too many will do."""
    return list(islice(value, limits.MAX_FEATURES + 1)) if isinstance(value, Iterator) else value


def _column_method(
    operand: Operand, name: str, arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Some methods would show that text is held as categories, and other values as floats."""
    series = operand.series
    is_text = operand.kind == "text" and is_category(series)
    if is_text and name in ("replace", "where", "mask"):
        series = series.astype(object)
    elif name == "astype" and not is_text:
        series = operand.stored
    elif name in ("map", "replace") and arguments and dtype_kind(operand.stored) == "b":
        keys = arguments[0] if pd.api.types.is_list_like(arguments[0]) else arguments[:1]
        series = operand.stored if all(isinstance(key, bool) for key in keys) else series
    result = getattr(series, name)(*arguments, **options)
    if is_text and name in ("map", "apply") and is_category(result):
        values = np.asarray(result)
        return pd.Series(values) if dtype_kind(values) in "biuf" else result
    return result


def _exp10(x: Any) -> Any:
    return np.power(10.0, x)  # formulaic's is x**10


def _lag(*arguments: Any, **options: Any) -> Any:
    raise TypeError(
        "lag() would take a value from another subject's row. Make the column in your table first"
    )


def _bs(
    x: Any, df: int | None = None, knots: Any = None, degree: int = 3, *a: Any, **k: Any
) -> Any:
    if degree > _MAX_DEGREE:
        raise ValueError(f"the limit on the degree of a spline is {_MAX_DEGREE}")
    if knots is not None:  # formulaic takes them as they come, and then the basis is no spline
        knots = sorted(knots) if np.iterable(knots) else [knots]
    return TRANSFORMS["bs"](x, df, knots, degree, *a, **k)


def categorical(data: Any, *arguments: Any, **options: Any) -> FactorValues:
    """`C()`, without the declared levels that do not occur."""
    if isinstance(data, FactorValues):
        data = data.__wrapped__
    if isinstance(data, pd.Series) and isinstance(data.dtype, pd.CategoricalDtype):
        data = data.cat.remove_unused_categories()
    marked = TRANSFORMS["C"](data, *arguments, **options)

    def encoder(*given: Any, **state: Any) -> FactorValues:
        columns = as_columns(marked.__formulaic_metadata__.encoder(*given, **state))
        # formulaic skips a key that is a str with two leading underscores, such as "__other__".
        keyed = {UserString(k) if isinstance(k, str) else k: v for k, v in columns.items()}
        return FactorValues(keyed, metadata=columns.__formulaic_metadata__)

    return FactorValues(marked, encoder=encoder)


FUNCTIONS: dict[str, Any] = TRANSFORMS | {"bs": _bs, "C": categorical, "exp10": _exp10, "lag": _lag}


def _planned_width(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> int:
    """The number of columns that a call asks for, or 0 if only its data can tell."""
    if name not in (*_BASES, "C", "hashed"):
        return 0
    call = inspect.signature(TRANSFORMS[name]).bind(*arguments, **options)
    call.apply_defaults()
    asked = call.arguments.get
    if name in ("C", "hashed"):
        return _count(asked("levels"))
    knots, x = asked("knots"), asked("x")
    from_knots = _count(asked("degree")) + (len(knots) if isinstance(knots, Sized) else 0)
    # Given a basis, formulaic makes another of each of its columns.
    return max(_count(asked("df")), from_knots) * (len(x) if isinstance(x, dict) else 1)


def _count(size: Any) -> int:
    if size is None:
        return 0
    return len(size) if pd.api.types.is_list_like(size) else int(size)


_NAMES = {id(function): name for name, function in FUNCTIONS.items()}
