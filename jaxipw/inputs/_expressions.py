"""The Python expressions inside a formula, with each column swapped for a neutral name.

Column names and cell values reach an expression only as data bound to those names.
"""

import ast
import builtins
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxipw._util.errors import InputError
from jaxipw.inputs._messages import show, suggest
from jaxipw.inputs._spelling import fold
from jaxipw.inputs._syntax import local_names
from jaxipw.inputs._table import Table
from jaxipw.inputs._transforms import FUNCTIONS

_QUOTED = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")
_STAND_IN = re.compile(r"_quoted_(\d+)_")
_MODULES = ("np", "contr")
_FROM_R = {
    "c": "a list, such as [1, 2]",
    "cut": "C(np.digitize())",
    "factor": "C()",
    "ifelse": "np.where()",
    "ns": "cr()",
    "pmax": "np.maximum()",
    "pmin": "np.minimum()",
    "rcs": "cr()",
    "sqrt": "np.sqrt()",
}


class Use(NamedTuple):
    """A column, and whether `C()` asks for it as levels."""

    column: Hashable
    as_levels: bool


class Binder(ast.NodeTransformer):
    """Finds the columns of a formula, and records in `uses` the name that stands for each."""

    def __init__(self, table: Table, option: str) -> None:
        self.table, self.option = table, option
        self.uses: dict[Use, str] = {}
        self._folded = {fold(name) for name in table.names if isinstance(name, str)}
        self._quoted: list[str] = []
        self._local: set[str] = set()

    def hide(self, formula: str) -> str:
        """The formula without its backticked names, so that no parser sees their text."""

        def stand_in(found: re.Match[str]) -> str:
            if found[1] is None:
                return _without_brackets(found)
            if found[1] not in self._quoted:
                self._quoted.append(found[1])
            return f"_quoted_{self._quoted.index(found[1])}_"

        return _QUOTED.sub(stand_in, formula)

    def reveal(self, text: str) -> str:
        return _STAND_IN.sub(lambda found: self._quoted[int(found[1])], text)

    def column(self, name: Any, as_levels: bool = False) -> str:
        found = self.table.find(self.reveal(name) if isinstance(name, str) else name, self.option)
        return self.uses.setdefault(Use(found, as_levels), f"_column_{len(self.uses)}")

    def bind(self, expression: str) -> str:
        tree = ast.parse(expression, mode="eval")
        self._local = local_names(tree)
        return ast.unparse(self.visit(tree))

    def _column_name(self, node: ast.AST, likely: bool = False) -> Any:
        """The column that a node names: `age`, `tumour.size` or `Q("age")`. None for any other.

        Where data are `likely`, a function's name yields to a column that differs from it in case.
        """
        match node:
            case ast.Name(id=name) if name not in self._local:
                shadows = name in self.table.names or (likely and fold(name) in self._folded)
                return name if shadows or not _is_known(name) else None
            case ast.Attribute() if fold(ast.unparse(node)) in self._folded:
                return ast.unparse(node)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
                return quoted
        return None

    def _data(self, node: ast.expr, as_levels: bool = False) -> ast.expr:
        name = self._column_name(node, likely=True)
        return self.visit(node) if name is None else ast.Name(self.column(name, as_levels))

    def _operand(self, node: ast.expr) -> ast.expr:
        """No function is added or compared, so in `center == 1` the name must be a column's."""
        if isinstance(node, ast.Name) and node.id not in self._local:
            return ast.Name(self.column(node.id))
        # A long sum nests deeply, and this way takes less of the stack.
        return self.visit_BinOp(node) if isinstance(node, ast.BinOp) else self.visit(node)

    def visit(self, node: ast.AST) -> Any:
        if (name := self._column_name(node)) is not None:
            return ast.Name(self.column(name))
        return super().visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if ast.unparse(node.value) not in _MODULES:
            node.value = self._data(node.value)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._operand(node.left), node.op, self._operand(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._operand(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, *others = map(self._operand, [node.left, *node.comparators])
        return ast.Compare(left, node.ops, others)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        function = ast.unparse(node.func)
        if isinstance(node.func, ast.Attribute):
            node.func = self.visit_Attribute(node.func)
        elif not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif not _is_known(function):
            hint = suggest(function, FUNCTIONS)
            hint = f" Use {_FROM_R[function]}." if function in _FROM_R else hint
            shown = show(self.reveal(function))
            raise InputError(f"{self.option}: there is no function {shown}.{hint}")
        if function.startswith("np."):
            # NumPy takes a function for a true value, as in np.where(center, 1, 0).
            takes_data = function.removeprefix("np.") in ("where", "isin")
            node.args = list(map(self._operand if takes_data else self._data, node.args))
        else:
            first = node.args[:1] if function in FUNCTIONS else []
            data = [self._data(argument, as_levels=function == "C") for argument in first]
            node.args = data + [self.visit(argument) for argument in node.args[len(data) :]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _is_known(name: str) -> bool:
    return name in FUNCTIONS or hasattr(builtins, name)


def _without_brackets(text: re.Match[str]) -> str:
    """formulaic pairs the brackets even inside quotes, so those of '(50, 60]' are escaped."""
    if "\\" in text[0] or text.string[: text.start()][-1:].isalpha():  # a raw string, perhaps
        return text[0]
    return re.sub(r"[][(){}]", lambda bracket: f"\\x{ord(bracket[0]):x}", text[0])
