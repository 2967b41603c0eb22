"""A design matrix of full rank, with the linear maps that make it well conditioned."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxipw._errors import InputError
from jaxipw.inputs import limits
from jaxipw.inputs._messages import Mask, listing

INTERCEPT = "Intercept"

Matrix = Float[np.ndarray, "feature subject"]
Square = Float[np.ndarray, "feature feature"]
Vector = Float[np.ndarray, " feature"]
Named = tuple[tuple[str, ...], Matrix]

_BLOCK = 8192  # subjects at a time, so that they stay in cache
_SERIAL_WORK = 200_000  # products past which OpenBLAS wakes its threads, which then spin
_THIN = 64  # features up to which those threads cost more than they save
_ROUNDING = 4 * np.finfo(float).eps
_COLLINEAR = 1e-7  # the share of a column's spread that the earlier columns must leave unexplained
_SAFE_PIVOT = 1e-3  # a Gram matrix squares the condition number, so it is trusted only this far
_SAFE_SIZE = 1e100  # squares of larger numbers, summed, come close to overflow


@dataclass(frozen=True, eq=False)
class Design:
    """The covariates of one model. Moments are unweighted, over the rows of positive weight.

    Attributes:
        names: The name of each feature, the intercept first.
        columns: The features in the user's units, without constant or collinear ones.
        standardise: `standardise @ columns` keeps the intercept, and gives the other features
            mean 0 and variance 1. In the user's units, coefficients are `standardise.T @ theta`.
        whiten: The same, and the features also become uncorrelated.
    """

    names: tuple[str, ...]
    columns: Matrix
    standardise: Square
    whiten: Square
    _every_level: Callable[[], Named] = field(repr=False)
    _active: Mask | None = field(repr=False)

    def balance_columns(self) -> tuple[tuple[str, ...], Float[np.ndarray, "variable subject"]]:
        """Every term that varies, collinear or not, with every level of a categorical one."""
        names, columns = self._every_level()
        rows = slice(None) if self._active is None else self._active
        varies = [np.ptp(row[rows]) > _ROUNDING * np.abs(row[rows]).max() for row in columns]
        if all(varies):
            return names, columns
        return tuple(np.array(names, object)[varies]), columns[varies]


def check_size(option: str, n_features: int, n_subjects: int) -> None:
    if n_features > limits.MAX_FEATURES or n_features * n_subjects > limits.MAX_DESIGN_CELLS:
        raise InputError(
            f"{option} would make {n_features:,} columns for {n_subjects:,} subjects. The limits "
            f"are {limits.MAX_FEATURES:,} columns and {limits.MAX_DESIGN_CELLS:,} cells. Use fewer "
            "terms, or group rare levels."
        )


def make_design(
    option: str,
    matrix: Named,
    every_level: Callable[[], Named],
    active: Mask | None,
    notes: list[str],
) -> Design:
    """Drop what is redundant from a matrix of finite numbers, whose first row is the intercept."""
    names, columns = matrix
    if len(names) == 1:
        return Design(names, columns, np.eye(1), np.eye(1), every_level, active)
    moments = _quick_moments(columns, active)
    if moments is None:
        _check_magnitudes(option, names, columns)
        mean, root = _careful_moments(columns, active)
        keep = _independent(option, names[1:], mean, root, notes)
        moments = mean[keep], _triangle(root[:, keep])
        if len(keep) < len(mean):
            rows = [0, *(k + 1 for k in keep)]
            names, columns = tuple(names[k] for k in rows), columns[rows]
    mean, root = moments
    scale = np.linalg.norm(root, axis=0)
    standardise = _affine(np.diag(1 / scale), mean)
    whiten = _affine(np.linalg.inv(root / scale).T / scale, mean)
    return Design(names, columns, standardise, whiten, every_level, active)


def _affine(linear: Square, mean: Vector) -> Square:
    matrix = np.eye(len(mean) + 1)
    matrix[1:, 1:] = linear
    matrix[1:, 0] = -linear @ mean
    return matrix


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


def _quick_moments(columns: Matrix, active: Mask | None) -> tuple[Vector, Square] | None:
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
        safe = (pivot > _SAFE_PIVOT * size) & (size * _COLLINEAR > _ROUNDING * np.abs(centre))
        safe &= (size < _SAFE_SIZE) & (size > 1 / _SAFE_SIZE)
    return ((centre + root[0])[1:], root[1:, 1:]) if safe.all() else None


def _check_magnitudes(option: str, names: Sequence[str], columns: Matrix) -> None:
    size = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    extreme = (size > _SAFE_SIZE) | ((size > 0) & (size < 1 / _SAFE_SIZE))
    if extreme.any():
        raise InputError(
            f"{option}: {names[extreme.argmax()]!r} has values of size {size[extreme][0]:.0e}, too "
            "extreme to compute with. Correct them, or change the unit."
        )


def _triangle(matrix: np.ndarray) -> Square:
    """The R of a QR decomposition, with no negative number on its diagonal."""
    root = np.asarray(np.linalg.qr(matrix, mode="r"))
    return root * np.where(root.diagonal() < 0, -1, 1)[:, None]


def _careful_moments(columns: Matrix, active: Mask | None) -> tuple[Vector, Square]:
    """The same moments by QR, which resolves columns that are collinear or nearly so."""
    centre = _rough_centre(columns, active)
    root = np.zeros((len(columns), len(columns)))
    for block in _blocks(columns, active, centre):
        root = _triangle(np.concatenate([root.T, block], axis=1).T)
    root /= root[0, 0]
    return (centre + root[0])[1:], root[1:, 1:]


def _independent(
    option: str, names: Sequence[str], mean: Vector, root: Square, notes: list[str]
) -> list[int]:
    """The columns that add something to those before them. The others are named in a note."""
    scale = np.linalg.norm(root, axis=0)
    varies = scale > np.maximum(_ROUNDING * np.abs(mean), 1 / _SAFE_SIZE**1.5)
    # A large offset leaves few digits for the spread, and what rounding leaves is not information.
    noise = _ROUNDING * np.abs(mean) / np.where(varies, scale, 1)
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
    constant = [names[k] for k in np.flatnonzero(~varies).tolist()]
    collinear = [names[k] for k in np.flatnonzero(varies).tolist() if k not in keep]
    for lost, reason in (constant, "constant"), (collinear, "collinear with earlier columns"):
        if lost:
            notes.append(f"Dropped {listing(lost, 20)} from {option}: {reason}.")
    return keep
