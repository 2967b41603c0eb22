"""The Python expressions inside a formula, with each column swapped for a neutral name.

Column names and cell values reach an expression only as data bound to those names.
"""

import ast
import builtins
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

from formulaic.transforms import TRANSFORMS

from jaxipw._errors import InputError
from jaxipw.inputs._messages import show, suggest
from jaxipw.inputs._table import Table

_QUOTED = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")
_STAND_IN = re.compile(r"_quoted_(\d+)_")
_BASES = ("bs", "cc", "cr", "cs", "poly")
_FROM_R = {"factor": "C", "ns": "cr", "rcs": "cr", "sqrt": "np.sqrt"}


class Use(NamedTuple):
    """A column, and whether `C()` asks for it as levels."""

    column: Hashable
    as_levels: bool


class Binder(ast.NodeTransformer):
    """Finds the columns of a formula, and records in `uses` the name that stands for each."""

    def __init__(self, table: Table, option: str) -> None:
        self.table, self.option = table, option
        self.uses: dict[Use, str] = {}
        self.widest = 0  # the largest basis asked for, known before it is built
        self._quoted: list[str] = []
        self._local: set[str] = set()

    def hide(self, formula: str) -> str:
        """The formula without its backticked names, so that no parser sees their text."""

        def stand_in(found: re.Match[str]) -> str:
            if found[1] is None:
                return found[0]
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
        nodes = list(ast.walk(tree))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        return ast.unparse(self.visit(tree))

    def _column_name(self, node: ast.AST) -> Any:
        """The column that a node names: `age`, `tumour.size` or `Q("age")`. None for any other."""
        match node:
            case ast.Name(id=name) if name not in self._local:
                return name if name in self.table.names or not _is_known(name) else None
            case ast.Attribute() if ast.unparse(node) in self.table.names:
                return ast.unparse(node)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=quoted)]):
                return quoted
        return None

    def visit(self, node: ast.AST) -> Any:
        if (name := self._column_name(node)) is not None:
            return ast.Name(self.column(name))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "contr"):
            return node
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        function = ast.unparse(node.func)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif not _is_known(function):
            hint = suggest(function, TRANSFORMS)
            hint = f" Use {_FROM_R[function]}()." if function in _FROM_R else hint
            shown = show(self.reveal(function))
            raise InputError(f"{self.option}: there is no function {shown}.{hint}")
        if function in _BASES:
            sizes = [
                *node.args[1:2],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            asked = [size.value for size in sizes if isinstance(size, ast.Constant)]
            self.widest = max([self.widest, *(size for size in asked if isinstance(size, int))])
        name = self._column_name(node.args[0]) if function == "C" and node.args else None
        levels: list[ast.expr] = [] if name is None else [ast.Name(self.column(name, True))]
        node.args = levels + [self.visit(argument) for argument in node.args[len(levels) :]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _is_known(name: str) -> bool:
    return name in TRANSFORMS or hasattr(builtins, name)
