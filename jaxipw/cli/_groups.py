"""Lets commands share flags, each declared once as a field of a dataclass."""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any

import typer
from typer.core import TyperCommand

from jaxipw._util.errors import InputError


class StrictCommand(TyperCommand):
    """Refuses a second value for a flag that takes one. Typer would drop the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, seen = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(seen).items():
            if count > 1 and not option.multiple:
                raise InputError(f"{option.opts[0]} is given {count} times. Give it once.")
        return super().parse_args(ctx, args)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each dataclass parameter spread into its fields."""

    @wraps(command)
    def spread(**values: Any) -> None:
        _call(command, values)

    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in _leaves(command)]
    spread.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    spread.__annotations__ = {each.name: each.annotation for each in flat}
    return spread


def _leaves(target: Any) -> list[inspect.Parameter]:
    return [
        leaf
        for each in inspect.signature(target).parameters.values()
        for leaf in (_leaves(each.annotation) if is_dataclass(each.annotation) else [each])
    ]


def _call(target: Any, values: dict[str, Any]) -> Any:
    return target(
        **{
            name: _call(each.annotation, values) if is_dataclass(each.annotation) else values[name]
            for name, each in inspect.signature(target).parameters.items()
        }
    )


def option(panel: str, metavar: str | None, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar or "", help=help, rich_help_panel=panel)


def given(**values: Any) -> dict[str, Any]:
    """Those that the user set. For the others, the library's own defaults hold."""
    return {name: value for name, value in values.items() if value is not None}


def given_in(group: Any, *but: str) -> dict[str, Any]:
    return given(**{f.name: getattr(group, f.name) for f in fields(group) if f.name not in but})


def refuse(reason: str, **values: Any) -> None:
    """Stop if any of these flags is set, because it would be ignored."""
    for name, value in given(**values).items():
        if value is not False:
            raise InputError(f"--{name.replace('_', '-')} has no effect {reason}.")


def numbers(flag: str, text: str | None, kind: type = float) -> list[Any] | None:
    """The numbers in a list such as `1,2,5`."""
    if text is None:
        return None
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(
            f"{flag} takes {what} with commas between them, as in 1,2,5, not {text!r}."
        ) from None
