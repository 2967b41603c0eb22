"""A design matrix of full rank, with the linear maps that make it well conditioned."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from pandas.util import hash_array

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw.inputs._messages import Mask, listing
from jaxipw.inputs._moments import (
    ROUNDING,
    SAFE_SIZE,
    Matrix,
    Square,
    Vector,
    careful_moments,
    independent,
    quick_moments,
    triangle,
    varying,
)
from jaxipw.inputs._variables import Variable

INTERCEPT = "Intercept"

Named = tuple[tuple[str, ...], Matrix]


class Makings(NamedTuple):
    """What a design was made from. No array shares memory with the user's table."""

    terms: tuple[str, ...]  # as the user would write them
    variables: dict[Hashable, Variable]  # the columns that they use
    every_level: Callable[[], Named]  # the design with no level left out


@dataclass(frozen=True, eq=False)
class DesignMatrix:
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
    makings: Makings = field(repr=False)
    _active: Mask | None = field(repr=False)

    def has_basis_of(self, other: "DesignMatrix") -> bool:
        """Whether rows with the same values in both have the same features. Knots may differ."""
        _, own, theirs = np.intersect1d(self._row_keys(), other._row_keys(), return_indices=True)
        return np.allclose(self.columns[:, own], other.columns[:, theirs], rtol=1e-9)

    def _row_keys(self) -> np.ndarray:
        keys = np.zeros(self.columns.shape[1], np.uint64)
        for _, values in sorted(self.makings.variables.items(), key=lambda item: str(item[0])):
            numbers = np.asarray(getattr(values, "codes", values), float)
            keys = hash_array(keys) ^ hash_array(numbers)
        return keys

    def balance_columns(self) -> tuple[tuple[str, ...], Float[np.ndarray, "variable subject"]]:
        """Every term that varies, collinear or not, with every level of a categorical one."""
        names, columns = self.makings.every_level()
        names = _distinct(names)
        rows = slice(None) if self._active is None else self._active
        varies = [np.ptp(row[rows]) > ROUNDING * np.abs(row[rows]).max() for row in columns]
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
    makings: Makings,
    active: Mask | None,
    notes: list[str],
) -> DesignMatrix:
    """Drop what is redundant from a matrix of finite numbers, whose first row is the intercept."""
    names, columns = _distinct(matrix[0]), matrix[1]
    if renamed := [new for old, new in zip(matrix[0], names, strict=True) if new != old]:
        notes.append(
            f"Columns of {option} share a name, so the later are called {listing(renamed)}."
        )
    if len(names) == 1:
        return DesignMatrix(names, columns, np.eye(1), np.eye(1), makings, active)
    moments = quick_moments(columns, active)
    if moments is None:
        _check_magnitudes(option, names, columns)
        mean, root = careful_moments(columns, active)
        keep = _independent(option, names[1:], mean, root, notes)
        moments = mean[keep], triangle(root[:, keep])
        if len(keep) < len(mean):
            rows = [0, *(k + 1 for k in keep)]
            names, columns = tuple(names[k] for k in rows), columns[rows]
    mean, root = moments
    scale = np.linalg.norm(root, axis=0)
    standardise = _affine(np.diag(1 / scale), mean)
    whiten = _affine(np.linalg.inv(root / scale).T / scale, mean)
    return DesignMatrix(names, columns, standardise, whiten, makings, active)


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    """Tables are keyed by name, and a column can be called "Intercept" or "sex[T.m]"."""
    taken: set[str] = set()
    result, given = [], set(names)
    for name in names:
        numbered = (f"{name} ({k})" for k in itertools.count(2))
        if name in taken:
            name = next(new for new in numbered if new not in taken and new not in given)
        taken.add(name)
        result.append(name)
    return tuple(result)


def _affine(linear: Square, mean: Vector) -> Square:
    matrix = np.eye(len(mean) + 1)
    matrix[1:, 1:] = linear
    matrix[1:, 0] = -linear @ mean
    return matrix


def _check_magnitudes(option: str, names: Sequence[str], columns: Matrix) -> None:
    size = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    extreme = (size > SAFE_SIZE) | ((size > 0) & (size < 1 / SAFE_SIZE))
    if extreme.any():
        raise InputError(
            f"{option}: {names[extreme.argmax()]!r} has values of size {size[extreme][0]:.0e}, too "
            "extreme to compute with. Correct them, or change the unit."
        )


def _independent(
    option: str, names: Sequence[str], mean: Vector, root: Square, notes: list[str]
) -> list[int]:
    """The columns to keep. The others are named in a note."""
    keep, varies = independent(mean, root), varying(mean, root)
    constant = [name for k, name in enumerate(names) if not varies[k]]
    collinear = [name for k, name in enumerate(names) if varies[k] and k not in keep]
    for lost, reason in (constant, "constant"), (collinear, "collinear with earlier columns"):
        if lost:
            notes.append(f"Dropped {listing(lost, 20)} from {option}: {reason}.")
    return keep
