"""The operators of a formula, which combine terms. formulaic parses them, and we expand them.

Its own expansion forgets a term that is subtracted in vain or crossed with itself, and it builds
every product before any can be counted. Ours gives the same terms in the same order.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import chain, groupby, product
from operator import itemgetter

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Operator, Token

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw.inputs._messages import listing, show
from jaxipw.inputs._syntax import check_syntax

Term = tuple[str, ...]  # the titles of its factors, of which the intercept has none
Terms = list[Term]

_OPERATOR = re.compile(r"~?[-+]*|\*\*|[*/:^|]|in")
_MOST_FACTORS = 50  # in one term
_POWER = "a power must be inside I(), as in 'age + I(age**2)'"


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
            check_syntax(token.token)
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


def name(term: Term) -> str:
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
    nestings: list[tuple[str, Term, Term]] = field(default_factory=list)

    def expand(self, node: ASTNode | Token) -> Terms:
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

    def _factor(self, token: Token) -> Terms:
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

    def _unary(self, node: ASTNode) -> Terms:
        terms = self.expand(node.args[0])
        return self._remove([], terms) if node.operator.symbol == "-" else terms

    def _binary(self, symbol: str, left: Terms, right: Terms) -> Terms:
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

    def _distinct(self, terms: Iterable[Term]) -> Terms:
        """Each term once. They are counted as they come, because a power can make billions."""
        seen: dict[frozenset[str], Term] = {}
        for term in terms:
            seen.setdefault(frozenset(term), term)
            if len(seen) > limits.MAX_FEATURES:
                raise InputError(
                    f"{self.option} has too many terms once it is multiplied out. The limit is "
                    f"{limits.MAX_FEATURES:,} columns. Use fewer terms, or interactions of lower "
                    "order."
                )
        return [tuple(dict.fromkeys(term)) for term in seen.values()]

    def _products(self, left: Terms, right: Terms) -> Terms:
        terms = self._distinct(first + second for first, second in product(left, right))
        if max(map(len, terms)) > _MOST_FACTORS:
            raise InputError(
                f"{self.option} has an interaction of too many variables. The limit is "
                f"{_MOST_FACTORS}."
            )
        return terms

    def _cross(self, left: Terms, right: Terms) -> Terms:
        if not (left and right):
            raise InputError(f"{self.option}: one side of an interaction has no terms left.")
        others = set(chain(*right))
        if shared := [title for title in dict.fromkeys(chain(*left)) if title in others]:
            self.notes.append(
                f"The formula for {self.option} crosses {show(shared[0])} with itself, which adds "
                f"no term. For a square, write I({_as_code(shared[0])}**2)."
            )
        return self._products(left, right)

    def _nest(self, symbol: str, parents: Terms, nested: Terms) -> Terms:
        outer, inner = (tuple(dict.fromkeys(chain(*side))) for side in (parents, nested))
        if not outer:
            raise InputError(f"{self.option}: a ratio must be inside I(), as in 'I(1 / dose)'.")
        self.nestings.append((symbol, outer, inner))
        return self._cross([outer], nested)

    def _power(self, base: Terms, exponent: ASTNode | Token) -> Terms:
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

    def _remove(self, terms: Terms, unwanted: Terms) -> Terms:
        def meaning(term: Term) -> frozenset[str]:
            return frozenset(self.expressions[title] for title in term)

        present, gone = set(map(meaning, terms)), set(map(meaning, unwanted))
        absent = [term for term in unwanted if term and meaning(term) not in present]
        if alone := [term for term in absent if len(term) == 1]:
            raise InputError(
                f"{self.option}: a minus removes a term, but {show(name(alone[0]))} is not among "
                f"those before it. For a difference, write I(... - {_as_code(alone[0][0])})."
            )
        if absent:
            self.notes.append(
                f"The formula for {self.option} removes {listing(list(map(name, absent)))}, which "
                "it does not contain."
            )
        if () in unwanted:
            self.notes.append(
                f"The formula for {self.option} removes the intercept, which was put back."
            )
        return [term for term in terms if meaning(term) not in gone]


def _as_code(title: str) -> str:
    return title if re.fullmatch(r"[\w.]+(\(.*\))?|`.*`", title) else f"`{title}`"
