"""The flags of `jaxipw fit-strategies` that state the protocol."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import jaxipw
from jaxipw._util.errors import InputError
from jaxipw.cli._flags import column, given, number_list, option
from jaxipw.cli._model_flags import covariates_of, model
from jaxipw.cli._python_files import function_at, names_a_file

if TYPE_CHECKING:
    from pandas import DataFrame

_protocol = partial(option, "Protocol")
_FORMS = (
    "never=0, early=within:180:1, early=within:180:1:free, 'if low=column:required' or "
    "mine=FILE.py:NAME"
)


@dataclass(frozen=True)
class ProtocolFlags:
    strategy: Annotated[list[str], _protocol("NAME=RULE", f"As in {_FORMS}. Repeat it.")]
    every: Annotated[
        float | None, _protocol("TIME", "Cut irregular rows at this interval; for dates, in days.")
    ] = None
    before: Annotated[
        str | None, _protocol("VALUE", "The treatment that everyone had before their first row.")
    ] = None
    eligible: Annotated[str | None, column("Marks the rows that open a trial.")] = None
    method: Annotated[
        Literal["aalen-johansen", "nelson-aalen"] | None,
        model("NAME", "aalen-johansen (the default) or nelson-aalen."),
    ] = None
    censoring: Annotated[
        str | None, model("FORMULA", "Weight by a model of loss to follow-up on these covariates.")
    ] = None
    censoring_column: Annotated[
        list[str] | None, model("COLUMN", "The same by exact name. Repeatable.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        strategies: dict[str, Any] = {}
        for flag in self.strategy:
            name, _, rule = (part.strip() for part in flag.partition("="))
            if not (name and rule) or name in strategies:
                raise InputError(
                    f"--strategy takes a new name and its rule, as in {_FORMS}, not {flag!r}."
                )
            strategies[name] = _strategy(rule)
        return given(
            strategies=strategies,
            censoring=covariates_of("censoring", self.censoring, self.censoring_column),
            **{name: getattr(self, name) for name in ("every", "before", "eligible", "method")},
        )


def _strategy(rule: str) -> Any:
    kind, _, rest = rule.partition(":")
    if kind == "within":
        grace, _, value = rest.removesuffix(":free").partition(":")
        lengths = number_list("A grace period", grace) or []
        if len(lengths) != 1 or not value:
            raise InputError(
                "--strategy takes a grace period and a treatment, as in within:180:1, not "
                f"{rule!r}."
            )
        return jaxipw.start_within(lengths[0], value, stay=not rest.endswith(":free"))
    if kind == "column":

        def required(rows: "DataFrame") -> Any:
            from jaxipw.inputs import Table

            return rows[Table(rows).find(rest, "--strategy")]

        required.__name__ = f"in column {rest}"
        return required
    return function_at(rule, "strategy") if names_a_file(rule) else rule
