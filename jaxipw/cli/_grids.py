"""The flags of `jaxipw simulate` that describe a grid, or name functions in the user's files."""

import runpy
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxipw._util.errors import InputError

_WORDS = {"true": True, "false": False, "none": None}


def names_a_file(text: str) -> bool:
    return text.endswith(".py") or text.rpartition(":")[0].endswith(".py")


def function_at(text: str | None, usual_name: str) -> Callable[..., Any] | None:
    """The function in `FILE.py:NAME`. The file is run, as a module that is imported would be."""
    if text is None:
        return None
    if not names_a_file(text):
        raise InputError(f"--{usual_name} takes a function as FILE.py:NAME, not {text!r}.")
    file, _, name = (text, "", usual_name) if text.endswith(".py") else text.rpartition(":")
    names = _run(Path(file).expanduser().absolute())
    if not callable(names.get(name)):
        own = [k for k, x in names.items() if getattr(x, "__module__", None) == names["__name__"]]
        raise InputError(f"{file!r} defines no function {name!r}. It defines {own}.")
    return names[name]


@cache
def _run(path: Path) -> dict[str, Any]:
    """Its functions belong to no module that can be imported, so they travel to workers whole."""
    import jax

    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    sys.path.append(str(path.parent))
    try:
        with jax.enable_x64(True):
            return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise InputError(f"Running {str(path)!r} raised {type(error).__name__}: {error}") from error


def read_scenarios(flags: list[str] | None, file: str | None) -> Any:
    if file is not None:
        from jaxipw.inputs import read_table

        return read_table(file)
    scenarios: dict[str, list[Any]] = {}
    for flag in flags or []:
        name, _, values = (part.strip() for part in flag.partition("="))
        texts = [each.strip() for each in values.split(",")]
        if not (name and all(texts)) or name in scenarios:
            raise InputError(
                f"--scenario takes a new keyword and its values, as in effect=0,1, not {flag!r}."
            )
        scenarios[name] = list(map(_value, texts))
    return scenarios or None


def read_analyses(flags: list[str]) -> dict[str, dict[str, str]]:
    analyses: dict[str, dict[str, str]] = {}
    for flag in flags:
        name, _, rest = (part.strip() for part in flag.partition(":"))
        try:
            pairs = [word.split("=", 1) for word in shlex.split(rest)]
            options = {option.replace("-", "_"): value for option, value in pairs}
        except ValueError:
            options, pairs = {}, [[]]
        if not name or "=" in name or name in analyses or len(options) < len(pairs):
            raise InputError(
                "--analysis takes a new name and then its options, each once, as in "
                f"'balanced: propensity=cbps truncate=0.01', not {flag!r}."
            )
        analyses[name] = options
    return analyses


def _value(text: str) -> Any:
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)
