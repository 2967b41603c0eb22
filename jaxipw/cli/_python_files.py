"""Objects that a flag names in the user's own Python files, as FILE.py:NAME."""

import runpy
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from jaxipw._util.errors import InputError


def names_a_file(text: str) -> bool:
    return text.endswith(".py") or text.rpartition(":")[0].endswith(".py")


def function_at(text: str | None, usual_name: str) -> Callable[..., Any] | None:
    if text is None:
        return None
    if not names_a_file(text):
        raise InputError(f"--{usual_name} takes a function as FILE.py:NAME, not {text!r}.")
    return object_at(text, usual_name, "function", callable)


def object_at(text: str, usual_name: str, kind: str, fits: Callable[[Any], bool]) -> Any:
    """The file is run, as a module that is imported would be."""
    file, _, name = (text, "", usual_name) if text.endswith(".py") else text.rpartition(":")
    names = _run_file(Path(file).expanduser().absolute())
    if not fits(names.get(name)):
        own = [k for k, x in names.items() if getattr(x, "__module__", None) == names["__name__"]]
        raise InputError(f"{file!r} defines no {kind} {name!r}. It defines {own}.")
    return names[name]


@cache
def _run_file(path: Path) -> dict[str, Any]:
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
