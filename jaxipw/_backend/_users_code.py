"""A user's functions and objects: how they are told apart, and what to say if JAX refuses them.

A function is known by what it computes, so that an edit is never served an old program. Its trace
shows most of that. It does not show the rules that JAX looks up when the function is differentiated
or batched, so those are traced too. It cannot show what a callback does, so such a function is
taken to differ from every other, and from itself when it is traced again.

An object is known by its values, so that equal settings share one compiled program.
"""

import hashlib
import re
import sys
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxipw._backend._disk import is_our_file
from jaxipw._util.errors import InputError

Trace = tuple[core.ClosedJaxpr, Any]  # a program, and the pytree that its results fill

_UNSEEN = "unseen"
# The highest derivative whose rules are followed. A rule may bring in new rules without end.
_ORDERS = 4
# Parameters that hold a function, but one that has no say in any value beyond what is traced.
_INERT = frozenset({"policy", "computation", "ctx_mesh", "mesh"})

UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """What a function computes now. It changes when a global that the function reads is edited."""
    return digest_of(trace_of(function, *arguments))


def trace_of(function: Callable[..., Any], *arguments: Any) -> Trace:
    # JAX remembers the trace of a function that it has seen, so it is shown a new one.
    traced, shapes = jax.make_jaxpr(lambda *inner: function(*inner), return_shape=True)(*arguments)
    return traced, jax.tree.structure(shapes)


def digest_of(*traces: Trace) -> str:
    """The same in every process if all the code can be seen, and otherwise never the same twice."""
    facts = [fact for trace in traces for fact in _facts(trace, ())]
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()
    return f"{digest} {uuid.uuid4().hex}" if _UNSEEN in facts else digest


def seen_part(digest: str) -> str:
    """Of a digest. It is the whole, unless some of the code cannot be seen."""
    return digest.split()[0]


def constants_in(trace: Any) -> Any:
    """The arrays that a traced program holds, which its text leaves out or cuts short."""
    held: list[Any] = []
    for node in _nodes(trace):
        held += getattr(node, "consts", ())
        held += [x.val for x in getattr(node, "invars", ()) if isinstance(x, core.Literal)]
        held += [x.val for x in getattr(node, "outvars", ()) if isinstance(x, core.Literal)]
    return [_by_value(constant) for constant in held]


def numbers_apart(program: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[np.ndarray]]:
    """A program that first takes the numbers which this one holds, and those numbers."""
    inputs, numbers = list(program.jaxpr.constvars), list(program.consts)

    def variable(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", bool)
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(dtype, np.number)):
            return atom
        numbers.append(np.asarray(atom.val, dtype))
        inputs.append(core.Var(atom.aval))
        return inputs[-1]

    steps = [step.replace(invars=list(map(variable, step.invars))) for step in program.eqns]
    return without_constants(program.jaxpr, inputs, steps), numbers


def without_constants(program: Any, first: list[Any], steps: list[Any]) -> core.ClosedJaxpr:
    """The program with these steps, and with `first` as its leading arguments."""
    unnamed = core.DebugInfo("", "", None, None)
    inputs = [*first, *program.invars]
    return core.ClosedJaxpr(
        core.Jaxpr([], inputs, program.outvars, steps, program.effects, unnamed), []
    )


def equations_in(trace: Any) -> list[core.JaxprEqn]:
    """With those inside loops, branches and calls."""
    return [node for node in _nodes(trace) if isinstance(node, core.JaxprEqn)]


def _facts(trace: Trace, within: tuple[str, ...]) -> Iterator[Any]:
    """`within` are the rules that led here."""
    constants = constants_in(trace)
    text = f"{re.sub(r'0x[0-9a-f]+', '', ' '.join(map(str, trace)))} {constants}"
    yield text
    if _UNSEEN in constants:
        yield _UNSEEN
    if text in within or len(within) == _ORDERS:  # most rules call their own function again
        return
    for equation in equations_in(trace):
        hidden = [x for name, x in equation.params.items() if name not in _INERT and _is_code(x)]
        if equation.primitive not in _known_primitives() or equation.primitive.name == "ffi_call":
            yield _UNSEEN
        elif hidden and not (any(map(_is_our_rule, hidden)) or _is_our_root(equation)):
            rule = _rule_of(equation)
            yield from [_UNSEEN] if rule is None else _facts(rule, (*within, text))


def _rule_of(equation: core.JaxprEqn) -> Trace | None:
    """A trace of the rule that one step of a program carries, or None if there can be none."""
    inputs: list[Any] = [core.Var(x.aval) for x in equation.invars]
    outputs = [core.Var(x.aval) for x in equation.outvars]
    steps = [equation.replace(invars=inputs, outvars=outputs)]
    unnamed = core.DebugInfo("", "", None, None)
    alone = core.ClosedJaxpr(core.Jaxpr([], inputs, outputs, steps, equation.effects, unnamed), [])
    try:
        use = partial(_USES[equation.primitive.name], core.jaxpr_as_fun(alone))
        return trace_of(use, [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs])
    except Exception:  # it is no rule, or one that reads a value of a trace that has ended
        return None


def _forward(step: Callable[..., Any], inputs: list[jax.Array]) -> Any:
    function, floats = _of_floats(step, inputs)
    return jax.jvp(function, floats, floats)


def _reverse(step: Callable[..., Any], inputs: list[jax.Array]) -> Any:
    function, floats = _of_floats(step, inputs)
    outputs, pull_back = jax.vjp(function, *floats)
    return outputs, pull_back(outputs)


def _batched(step: Callable[..., Any], inputs: list[jax.Array]) -> Any:
    return jax.vmap(step)(*(jnp.stack([x, x]) for x in inputs))


_USES = {"custom_jvp_call": _forward, "custom_vjp_call": _reverse, "custom_vmap_call": _batched}


def _of_floats(step: Callable[..., Any], inputs: list[jax.Array]) -> tuple[Any, list[jax.Array]]:
    """The step as a function from floats to floats, and those among its inputs."""

    def is_float(x: jax.Array) -> bool:
        return jnp.issubdtype(x.dtype, jnp.inexact)

    def function(*floats: jax.Array) -> list[jax.Array]:
        rest = iter(floats)
        return list(filter(is_float, step(*(next(rest) if is_float(x) else x for x in inputs))))

    return function, list(filter(is_float, inputs))


def _nodes(node: Any) -> Iterator[Any]:
    if isinstance(node, tuple | list):
        for item in node:
            yield from _nodes(item)
    elif isinstance(node, core.ClosedJaxpr | core.Jaxpr):
        yield node
        if (inner := getattr(node, "jaxpr", node)) is not node:
            yield inner
        for equation in node.eqns:
            yield equation
            yield from _nodes(list(equation.params.values()))


def _by_value(constant: Any) -> Any:
    if isinstance(constant, jax.core.Tracer):
        return _UNSEEN
    if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return fingerprint(jax.random.key_data(constant))
    return fingerprint(constant)


def _is_code(value: Any) -> bool:
    # From JAX 0.12, operations such as `einsum` are objects that hold their own parameters.
    if type(value).__module__.startswith("jax._src.numpy") and hasattr(value, "params"):
        return any(map(_is_code, value.params.values()))
    return hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type))


def _is_our_rule(rule: Any) -> bool:
    """Those of this package cannot be edited in a session, and are long to trace."""
    return is_our_file(getattr(getattr(rule, "debug_info", None), "func_filename", None) or "")


def _is_our_root(equation: core.JaxprEqn) -> bool:
    """From JAX 0.12, `custom_root` hides its equations. Ours show where they are solved."""
    if not type(equation.params.get("_prim")).__module__.endswith("control_flow.solves"):
        return False
    files = (frame.file_name for frame in getattr(equation.source_info.traceback, "frames", ()))
    return is_our_file(next((x for x in files if not x.startswith(jax.__path__[0])), ""))


@cache
def _known_primitives() -> frozenset[core.Primitive]:
    """JAX's and this package's. Of any other, a trace shows only the name."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith(("jax.", "jaxipw."))]
    found = (value for module in modules for value in list(vars(module).values()))
    return frozenset(value for value in found if isinstance(value, core.Primitive))


def fingerprint(value: Any) -> Any:
    """A snapshot of an object's class and attributes, which later edits do not change."""
    if isinstance(value, Mapping):
        return tuple((key, fingerprint(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()
    if hasattr(value, "estimating_function") or not isinstance(value, Hashable):
        return type(value), fingerprint(attributes(value))
    return value


def attributes(value: Any) -> dict[str, Any]:
    """The attributes of an instance, whether it keeps them in a dict or in slots."""
    slots = [name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ())]
    held = {name: getattr(value, name) for name in slots if not name.startswith("__")}
    return held | getattr(value, "__dict__", {})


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
