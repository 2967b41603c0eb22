"""What goes wrong when JAX traces a user's function, in words that say what to change."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxipw._util.errors import InputError

UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


@contextmanager
def explained(name: str, call: str) -> Iterator[None]:
    """`call` shows the arguments that the function is given."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except UNTRACEABLE as error:
        raise InputError(f"{name} {why_untraceable(error)}") from error
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__}: {error}. It is called as {call}, and must be "
            "written in JAX."
        ) from error


def why_untraceable(error: Exception) -> str:
    """The rest of a sentence that begins with the function's name."""
    if isinstance(error, jax.errors.TracerArrayConversionError):
        cause = (
            "It gives a JAX value to NumPy, as np.exp(x) does, or X[index] where X is a NumPy "
            "array. Use jax.numpy, as in jnp.exp(x) and jnp.asarray(X)[index]."
        )
    elif isinstance(error, jax.errors.TracerIntegerConversionError):
        cause = (
            "It uses a JAX value as a Python integer, as range(k) does, or X[index] where X is a "
            "list. Write jax.lax.fori_loop for a loop, and jnp.asarray(X)[index]."
        )
    else:
        cause = (
            "Use jax.numpy in place of NumPy and of float(), and jnp.where in place of `if` and "
            "of boolean indexing."
        )
    return f"cannot be traced by JAX. {cause}"


def lacks_reverse_mode(error: ValueError) -> bool:
    """As a `while_loop` does. Forward mode can still follow it."""
    return "Reverse-mode" in str(error)


def name_of(function: object) -> str:
    function = getattr(function, "__wrapped__", getattr(function, "func", function))
    return getattr(function, "__name__", type(function).__name__)
