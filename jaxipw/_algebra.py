"""Sums and products over short axes, written so that XLA fuses them with their neighbours.

It runs a reduction or a matrix product as a pass of its own, which for a few long rows takes
several times as long as the additions.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

_SHORT = 8


def total(values: Float[Array, "short ..."]) -> Float[Array, "..."]:
    """The sum over the first axis."""
    if len(values) > _SHORT:
        return jnp.sum(values, axis=0)
    return sum((values[index] for index in range(1, len(values))), values[0])


def combine(
    matrix: Float[Array, "*result short"], rows: Float[Array, "short ..."]
) -> Float[Array, "..."]:
    """`matrix @ rows`."""
    if len(rows) > _SHORT:
        return matrix @ rows
    first, *rest = (jnp.tensordot(matrix[..., k], rows[k], 0) for k in range(len(rows)))
    return sum(rest, first)


def share(part: Array, whole: Array) -> Array:
    """`part / whole`, where a whole of 0 has parts of 0. The gradient stays finite there."""
    return part / jnp.where(whole == 0, 1, whole)
