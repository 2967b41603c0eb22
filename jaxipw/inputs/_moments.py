"""The means and covariance of a design's columns, and which columns those show to be redundant.

The covariance is held as its triangular root, so that `root.T @ root` is the covariance.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxipw.inputs._messages import Mask

Matrix = Float[np.ndarray, "feature subject"]
Square = Float[np.ndarray, "feature feature"]
Vector = Float[np.ndarray, " feature"]

_BLOCK = 8192  # subjects at a time, so that they stay in cache
_SERIAL_WORK = 200_000  # products past which OpenBLAS wakes its threads, which then spin
_THIN = 64  # features up to which those threads cost more than they save
ROUNDING = 4 * np.finfo(float).eps
_COLLINEAR = 1e-7  # the share of a column's spread that the earlier columns must leave unexplained
_SAFE_PIVOT = 1e-3  # a Gram matrix squares the condition number, so it is trusted only this far
SAFE_SIZE = 1e100  # squares of larger numbers, summed, come close to overflow


def _rough_centre(columns: Matrix, active: Mask | None) -> Vector:
    """Close enough to the mean that a large offset cancels before anything is squared."""
    if active is None:
        sample = columns[:, :: 1 + columns.shape[1] // 256]
    else:
        sample = columns[:, np.flatnonzero(active)[:: 1 + np.count_nonzero(active) // 256]]
    centre = sample.sum(axis=1) / sample.shape[1]
    centre[0] = 0
    return centre


def _blocks(columns: Matrix, active: Mask | None, centre: Vector) -> Iterator[Matrix]:
    width = len(columns)
    step = min(_BLOCK, _SERIAL_WORK // width**2) if width <= _THIN else _BLOCK
    for start in range(0, columns.shape[1], step):
        part = slice(start, start + step)
        block = columns[:, part] - centre[:, None]
        yield block if active is None else block.compress(active[part], axis=1)


def quick_moments(columns: Matrix, active: Mask | None) -> tuple[Vector, Square] | None:
    """The means and a Cholesky factor of the covariance, if the rank is beyond doubt."""
    gram = np.zeros((len(columns), len(columns)))
    with np.errstate(all="ignore"):
        centre = _rough_centre(columns, active)
        for block in _blocks(columns, active, centre):
            gram += block @ block.T
        gram /= gram[0, 0]
        try:
            root = np.linalg.cholesky(gram, upper=True)
        except np.linalg.LinAlgError:
            return None
        size, pivot = np.sqrt(gram.diagonal()), root.diagonal()
        safe = (pivot > _SAFE_PIVOT * size) & (size * _COLLINEAR > ROUNDING * np.abs(centre))
        safe &= (size < SAFE_SIZE) & (size > 1 / SAFE_SIZE)
    return ((centre + root[0])[1:], root[1:, 1:]) if safe.all() else None


def triangle(matrix: np.ndarray) -> Square:
    """The R of a QR decomposition, with no negative number on its diagonal."""
    root = np.asarray(np.linalg.qr(matrix, mode="r"))
    return root * np.where(root.diagonal() < 0, -1, 1)[:, None]


def careful_moments(columns: Matrix, active: Mask | None) -> tuple[Vector, Square]:
    """The same moments by QR, which resolves columns that are collinear or nearly so."""
    centre = _rough_centre(columns, active)
    root = np.zeros((len(columns), len(columns)))
    for block in _blocks(columns, active, centre):
        root = triangle(np.concatenate([root.T, block], axis=1).T)
    root /= root[0, 0]
    return (centre + root[0])[1:], root[1:, 1:]


def varying(mean: Vector, root: Square) -> Bool[np.ndarray, " feature"]:
    """The columns whose spread is more than the rounding error of their values."""
    return np.linalg.norm(root, axis=0) > np.maximum(ROUNDING * np.abs(mean), 1 / SAFE_SIZE**1.5)


def independent(mean: Vector, root: Square) -> list[int]:
    """The columns that add something to those before them."""
    scale, varies = np.linalg.norm(root, axis=0), varying(mean, root)
    # A large offset leaves few digits for the spread, and what rounding leaves is not information.
    noise = ROUNDING * np.abs(mean) / np.where(varies, scale, 1)
    basis, recipe = np.zeros_like(root), np.zeros_like(root)  # basis = recipe @ (root / scale).T
    keep: list[int] = []
    for k in np.flatnonzero(varies).tolist():
        rest, mix, rank = root[:, k] / scale[k], np.eye(1, len(root), k)[0], len(keep)
        for _ in range(2):  # Gram-Schmidt stays orthogonal only if it is done twice
            overlap = basis[:rank] @ rest
            rest, mix = rest - overlap @ basis[:rank], mix - overlap @ recipe[:rank]
        length = np.linalg.norm(rest)
        if length > _COLLINEAR and length > np.linalg.norm(mix * noise):
            basis[rank], recipe[rank] = rest / length, mix / length
            keep.append(k)
    return keep
