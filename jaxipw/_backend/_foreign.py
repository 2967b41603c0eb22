"""What goes wrong when JAX traces a user's function, in words that say what to change."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxipw._errors import InputError


@contextmanager
def explained(name: str, call: str) -> Iterator[None]:
    """`call` shows the arguments that the function is given."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Use jax.numpy in place of NumPy and of float(), and "
            "jnp.where in place of `if` and of boolean indexing."
        ) from error
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__}: {error}. It is called as {call}, and must be "
            "written in JAX."
        ) from error


def lacks_reverse_mode(error: ValueError) -> bool:
    """As a `while_loop` does. Forward mode can still follow it."""
    return "Reverse-mode" in str(error)


def name_of(function: object) -> str:
    function = getattr(function, "__wrapped__", getattr(function, "func", function))
    return getattr(function, "__name__", type(function).__name__)
