"""From the text of a formula to its terms, and to the Python expression of each factor.

formulaic parses the operators that combine terms, and `Expansion` multiplies them out. Its own
expansion forgets a term that is subtracted in vain or crossed with itself, and it builds every
product before any can be counted. Ours gives the same terms in the same order.

`Binder` swaps each column in an expression for a neutral name, so that column names and cell values
reach it only as data. `_check_syntax` refuses Python that would not do to whole columns what it
appears to.
"""

import ast
import builtins
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import chain, groupby, product
from operator import itemgetter
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Operator, Token

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw._util.text import fold, listing, show, suggest
from jaxipw.inputs._columns import Table
from jaxipw.inputs.formula._evaluation import FUNCTIONS

FormulaTerm = tuple[str, ...]  # the titles of its factors, of which the intercept has none
FormulaTerms = list[FormulaTerm]

_OPERATOR = re.compile(r"~?[-+]*|\*\*|[*/:^|]|in")
_MOST_FACTORS = 50  # in one term
_POWER = "a power must be inside I(), as in 'age + I(age**2)'"

Use = tuple[Hashable, bool]  # a column, and whether `C()` asks for it as levels

_QUOTED = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")
_STAND_IN = re.compile(r"_quoted_(\d+)_")
_MODULES = ("np", "contr")
_R_FUNCTIONS = {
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

_LOGIC = "Join conditions with &, | and ~, each in parentheses, as in I((age > 50) & ~(bmi < 25))"
_R_SYNTAX = {
    r"%\s*in\s*%": "Use isin, as in I(site.isin(['a', 'b']))",
    r"%/?%": "Write // for a whole quotient, and % for a remainder",
    r"!(?!=)|&&|\|\|": _LOGIC,
}


class _Resolver(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        by_symbol = {operator.symbol: operator for operator in operators}
        by_symbol["in"].precedence = by_symbol["*"].precedence + 1  # as in R
        return operators


def parse_terms(text: str, option: str) -> ASTNode | Token:
    for token in tokenize(text):
        if token.kind is Token.Kind.PYTHON:
            _check_syntax(token.token)
        elif token.token == ".":
            raise InputError(
                f"{option}: a formula cannot use '.' for all other columns. Name them."
            )
        elif token.kind is Token.Kind.OPERATOR and not _OPERATOR.fullmatch(token.token):
            raise SyntaxError(
                f"{show(token.token)} does not join terms. Put arithmetic and conditions inside "
                "I(), as in 'sex + I(age > 50)'"
            )
    return DefaultFormulaParser(operator_resolver=_Resolver()).get_ast(text)


def term_name(term: FormulaTerm) -> str:
    return ":".join(term)


@dataclass
class Expansion:
    """Multiplies a formula out, and keeps what was doubtful in it.

    Attributes:
        register: Checks the names in a factor, and gives its title.
        expressions: What each title computes. Two titles can differ only in their spelling.
        adds_parents: Whether `a %in% b` includes `b`, as it does in formulaic but not in R.
        nestings: The operator, the outer factors and the inner ones of each `/` and `%in%`.
    """

    option: str
    register: Callable[[Token], str]
    expressions: dict[str, str]
    adds_parents: bool = True
    notes: list[str] = field(default_factory=list)
    nestings: list[tuple[str, FormulaTerm, FormulaTerm]] = field(default_factory=list)

    def expand(self, node: ASTNode | Token) -> FormulaTerms:
        # A long sum leans to the left, so that side is walked without recursion.
        pending = []
        while isinstance(node, ASTNode) and len(node.args) == 2:
            pending.append((node.operator.symbol, node.args[1]))
            node = node.args[0]
        terms = self._unary(node) if isinstance(node, ASTNode) else self._factor(node)
        for symbol, run in groupby(reversed(pending), key=itemgetter(0)):
            operands = map(itemgetter(1), run)
            if symbol == "+":
                terms = self._distinct(
                    chain(terms, chain.from_iterable(map(self.expand, operands)))
                )
            elif symbol in ("**", "^"):
                terms = reduce(self._power, operands, terms)
            else:
                terms = reduce(partial(self._binary, symbol), map(self.expand, operands), terms)
        return terms

    def _factor(self, token: Token) -> FormulaTerms:
        if token.kind is not Token.Kind.VALUE:
            return [(self.register(token),)]
        if token.token == "1":
            return [()]
        if token.token[0] in "'\"":
            raise SyntaxError(f"the text {token.token} is not a term")
        raise InputError(
            f"{self.option}: the number {token.token} is not a term. Put arithmetic inside I(), as "
            "in 'I(2 * dose)' or 'I(age - 50)'."
        )

    def _unary(self, node: ASTNode) -> FormulaTerms:
        terms = self.expand(node.args[0])
        return self._remove([], terms) if node.operator.symbol == "-" else terms

    def _binary(self, symbol: str, left: FormulaTerms, right: FormulaTerms) -> FormulaTerms:
        match symbol:
            case "-":
                return self._remove(left, right)
            case ":":
                return self._cross(left, right)
            case "*":
                return self._distinct(chain(left, right, self._cross(left, right)))
            case "/":
                return self._distinct(chain(left, self._nest(symbol, left, right)))
            case "in":
                parents = right if self.adds_parents else []
                return self._distinct(chain(parents, self._nest(symbol, right, left)))
        raise InputError(
            f"{self.option} takes only the right-hand side of a formula, in one part, such as "
            "'age + sex'. Remove the response or the |, or put a condition inside I()."
        )

    def _distinct(self, terms: Iterable[FormulaTerm]) -> FormulaTerms:
        """Each term once. They are counted as they come, because a power can make billions."""
        seen: dict[frozenset[str], FormulaTerm] = {}
        for term in terms:
            seen.setdefault(frozenset(term), term)
            if len(seen) > limits.MAX_FEATURES:
                raise InputError(
                    f"{self.option} has too many terms once it is multiplied out. The limit is "
                    f"{limits.MAX_FEATURES:,} columns. Use fewer terms, or interactions of lower "
                    "order."
                )
        return [tuple(dict.fromkeys(term)) for term in seen.values()]

    def _products(self, left: FormulaTerms, right: FormulaTerms) -> FormulaTerms:
        terms = self._distinct(first + second for first, second in product(left, right))
        if max(map(len, terms)) > _MOST_FACTORS:
            raise InputError(
                f"{self.option} has an interaction of too many variables. The limit is "
                f"{_MOST_FACTORS}."
            )
        return terms

    def _cross(self, left: FormulaTerms, right: FormulaTerms) -> FormulaTerms:
        if not (left and right):
            raise InputError(f"{self.option}: one side of an interaction has no terms left.")
        others = set(chain(*right))
        if shared := [title for title in dict.fromkeys(chain(*left)) if title in others]:
            self.notes.append(
                f"The formula for {self.option} crosses {show(shared[0])} with itself, which adds "
                f"no term. For a square, write I({_as_code(shared[0])}**2)."
            )
        return self._products(left, right)

    def _nest(self, symbol: str, parents: FormulaTerms, nested: FormulaTerms) -> FormulaTerms:
        outer, inner = (tuple(dict.fromkeys(chain(*side))) for side in (parents, nested))
        if not outer:
            raise InputError(f"{self.option}: a ratio must be inside I(), as in 'I(1 / dose)'.")
        self.nestings.append((symbol, outer, inner))
        return self._cross([outer], nested)

    def _power(self, base: FormulaTerms, exponent: ASTNode | Token) -> FormulaTerms:
        if sum(map(bool, base)) < 2:  # crossed with itself, age is just age, which nobody means
            raise InputError(f"{self.option}: {_POWER}.")
        if not (isinstance(exponent, Token) and re.fullmatch("[1-9][0-9]*", exponent.token)):
            raise InputError(
                f"{self.option}: the order of interactions must be a positive whole number, as in "
                f"'(age + sex)**2'. In arithmetic, {_POWER}."
            )
        terms = base
        for _ in range(1, int(exponent.token)):
            terms, earlier = self._products(terms, base), terms
            if terms == earlier:
                break
        return terms

    def _remove(self, terms: FormulaTerms, unwanted: FormulaTerms) -> FormulaTerms:
        def meaning(term: FormulaTerm) -> frozenset[str]:
            return frozenset(self.expressions[title] for title in term)

        present, gone = set(map(meaning, terms)), set(map(meaning, unwanted))
        absent = [term for term in unwanted if term and meaning(term) not in present]
        if alone := [term for term in absent if len(term) == 1]:
            raise InputError(
                f"{self.option}: a minus removes a term, but {show(term_name(alone[0]))} is not "
                "among those before it. For a difference, write "
                f"I(... - {_as_code(alone[0][0])})."
            )
        if absent:
            self.notes.append(
                f"The formula for {self.option} removes {listing(list(map(term_name, absent)))}, "
                "which it does not contain."
            )
        if () in unwanted:
            self.notes.append(
                f"The formula for {self.option} removes the intercept, which was put back."
            )
        return [term for term in terms if meaning(term) not in gone]


def _as_code(title: str) -> str:
    return title if re.fullmatch(r"[\w.]+(\(.*\))?|`.*`", title) else f"`{title}`"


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
        return self.uses.setdefault((found, as_levels), f"_column_{len(self.uses)}")

    def bind(self, expression: str) -> str:
        tree = ast.parse(expression, mode="eval")
        self._local = _local_names(tree)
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
            hint = f" Use {_R_FUNCTIONS[function]}." if function in _R_FUNCTIONS else hint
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


class Misreading(Exception):
    """A fault in a formula, with a message that already says what to write instead."""


def _check_syntax(source: str) -> None:
    """`source` must be as it was typed, because parentheses tell here."""
    try:
        tree = ast.parse(source.strip(), mode="eval")
    except SyntaxError as error:
        for pattern, hint in _R_SYNTAX.items():
            if re.search(pattern, source):
                raise Misreading(f"it uses R's syntax in place of Python's. {hint}") from None
        raise SyntaxError(error.msg) from None
    local = _local_names(tree)
    for node in ast.walk(tree):
        if not (problem := _problem(node)):
            continue
        # In a lambda or a comprehension, the operands are single values.
        if local.isdisjoint(n.id for n in ast.walk(node) if isinstance(n, ast.Name)):
            raise Misreading(problem)


def _local_names(tree: ast.AST) -> set[str]:
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def _problem(node: ast.AST) -> str | None:
    match node:
        case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return f"'and', 'or' and 'not' do not work on columns. {_LOGIC}"
        case ast.Compare(ops=[ast.Is() | ast.IsNot()]):
            return "'is' does not work on columns. Write =="
        case ast.Compare() if _has_bare_logic(node):
            return f"Python applies & and | before a comparison, and R after it. {_LOGIC}"
        case ast.Compare(ops=[_, _, *_]):
            return f"comparisons of columns cannot be chained. {_LOGIC}"
    return None


def _has_bare_logic(comparison: ast.Compare) -> bool:
    """An operand without parentheses of its own starts or ends where the comparison does."""
    first, *middle, last = comparison.left, *comparison.comparators
    starts = {(node.lineno, node.col_offset) for node in (comparison, first)}
    ends = {(node.end_lineno, node.end_col_offset) for node in (comparison, last)}
    bare = middle + [node for node, edges in ((first, starts), (last, ends)) if len(edges) == 1]
    logic = ast.BitAnd | ast.BitOr | ast.BitXor
    return any(isinstance(node, ast.BinOp) and isinstance(node.op, logic) for node in bare)
