"""Covariates as numbers or levels, and the design matrix of full rank that is made of them.

The means and covariance of its columns show which are redundant, and give the linear maps that make
it well conditioned. The covariance is held as a triangular `root`, and is `root.T @ root`.
"""

import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from pandas.util import hash_array

from jaxipw._util import limits
from jaxipw._util.errors import InputError
from jaxipw._util.text import (
    Values,
    equal_as_numbers,
    has_leading_zero,
    listing,
    resembles_number,
    show,
)
from jaxipw.inputs._columns import Column, Mask, read_numbers
from jaxipw.inputs._labels import Labels, read_labels

Variable = np.ndarray | Labels

_AS_CATEGORIES = "give it the category dtype, or wrap it in C() in a formula"
_MOST_NUMERIC_LEVELS = 10
_STAGE = re.compile(r"\d([a-d]\d?)?", re.IGNORECASE | re.ASCII)  # as in 3, 4a and 1b2
_FEW_LEVELS = 20
_SAMPLE_LEVELS = 2 * limits.MAX_LEVELS

Matrix = Float[np.ndarray, "feature subject"]
Square = Float[np.ndarray, "feature feature"]
Vector = Float[np.ndarray, " feature"]

INTERCEPT = "Intercept"

Named = tuple[tuple[str, ...], Matrix]

_BLOCK = 8192  # subjects at a time, so that they stay in cache
_SERIAL_WORK = 200_000  # products past which OpenBLAS wakes its threads, which then spin
_THIN = 64  # features up to which those threads cost more than they save
_ROUNDING = 4 * np.finfo(float).eps
_COLLINEAR = 1e-7  # the share of a column's spread that the earlier columns must leave unexplained
_SAFE_PIVOT = 1e-3  # a Gram matrix squares the condition number, so it is trusted only this far
_SAFE_SIZE = 1e100  # squares of larger numbers, summed, come close to overflow


def read_variable(column: Column, active: Mask | None, notes: list[str]) -> Variable:
    if holds_levels(column):
        return read_levels(column, active, notes)
    values = read_numbers(
        column, f" If the values are categories, {_AS_CATEGORIES}.", _for_dates(column)
    )
    if column.kind == "text" and len(column.levels) > 2:
        notes.append(
            f"{column} holds numbers written as text, and was read as numbers. If they are "
            f"categories, {_AS_CATEGORIES}."
        )
    return values


def holds_levels(column: Column) -> bool:
    """Text is judged by its values, so ask this of a whole table before it is divided."""
    if column.as_levels is not None:
        return column.as_levels
    if column.kind == "category" or column.verbatim:
        return True
    return column.kind == "text" and (not _is_meant_as_numbers(column) or _holds_codes(column))


def is_best_tabulated(column: Column) -> bool:
    """A description can show a word among a few numbers, where a model must not guess."""
    if column.kind != "text":
        return holds_levels(column) or column.values.dtype == bool
    used = np.flatnonzero(np.bincount(column.values))
    is_few = len(used) <= min(_FEW_LEVELS, len(column.values) / 2)
    has_word = is_few and not all(resembles_number(str(column.levels[code])) for code in used)
    return has_word or holds_levels(column)


def _is_meant_as_numbers(column: Column) -> bool:
    """Bands such as "0", "1-3" and "4+" are levels. Numbers with a stray ">5000" are not."""
    used = np.flatnonzero(np.bincount(column.values))[:_SAMPLE_LEVELS]
    texts = [str(column.levels[code]) for code in used]
    if all(map(_STAGE.fullmatch, texts)):
        return all(map(str.isdigit, texts))
    if sum(text[:1].isdigit() for text in texts) > _FEW_LEVELS:  # dates, or numbers with a unit
        return True
    return sum(map(resembles_number, texts)) > min(len(texts) / 2, _MOST_NUMERIC_LEVELS)


def _holds_codes(column: Column) -> bool:
    """Whether the texts must be levels, because some that differ would be equal as numbers."""
    used = [column.levels[code] for code in np.flatnonzero(np.bincount(column.values))]
    if not (groups := equal_as_numbers(used)):
        return False
    if len(used) <= _FEW_LEVELS or any(has_leading_zero(str(label)) for label in used):
        return True
    raise InputError(
        f"{column} holds {len(used):,} different texts, of which {listing(groups[0])} are equal "
        f"as numbers, so it could be codes or a measurement. If they are codes, {_AS_CATEGORIES}. "
        "If it is a measurement, store it as numbers, or write each number in one way."
    )


def _for_dates(column: Column) -> str:
    return (
        "make a covariate from them in a new column, such as the calendar year, "
        f"data[{show(column.name)}].dt.year, or the age at that date."
    )


def check_levels(title: str, values: Values, n_subjects: int) -> None:
    found = f"{title} has {len(values):,} levels ({listing(values, 3)})"
    remedy = "Group rare levels, use it as a number, or leave it out."
    if len(values) > limits.MAX_LEVELS:
        raise InputError(f"{found}, and the limit is {limits.MAX_LEVELS:,}. {remedy}")
    if len(values) > max(_FEW_LEVELS, n_subjects / 2):
        raise InputError(f"{found} for {n_subjects:,} subjects, like an identifier. {remedy}")


def read_levels(column: Column, active: Mask | None, notes: list[str]) -> Labels:
    """The levels seen in active rows, the baseline first."""
    if column.kind == "date":
        raise InputError(
            f"{column} holds dates, but levels are needed. You can {_for_dates(column)}"
        )
    size = len(column.values)
    labels = read_labels(column, notes, lambda values: check_levels(str(column), values, size))
    return labels.keep(labels.occurring(active))


class Makings(NamedTuple):
    """What a design was made from. No array shares memory with the user's table."""

    terms: tuple[str, ...]  # as the user would write them
    variables: dict[Hashable, Variable]  # the columns that they use
    every_level: Callable[[], Named]  # the design with no level left out

    def take(self, rows: slice | np.ndarray) -> "Makings":
        variables = {
            name: replace(x, codes=x.codes[rows]) if isinstance(x, Labels) else x[rows]
            for name, x in self.variables.items()
        }
        return Makings(self.terms, variables, partial(_some_rows, self.every_level, rows))


def _some_rows(make: Callable[[], Named], rows: slice | np.ndarray) -> Named:
    names, columns = make()
    return names, columns[:, rows]


def _no_levels(size: int) -> Named:
    return (), np.ones((0, size))


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The covariates of one model. Moments are unweighted, over the rows of positive weight.

    Attributes:
        names: The name of each feature, the intercept first.
        columns: The features in the user's units, without constant or collinear ones.
        standardise: `standardise @ columns` keeps the intercept, and gives the other features
            mean 0 and variance 1. In the user's units, coefficients are `standardise.T @ theta`.
        whiten: The same, and the features also become uncorrelated.
        stacked: The same features, of these rows and then those of a target population.
        dropped: The features that were constant or collinear.
    """

    names: tuple[str, ...]
    columns: Matrix
    standardise: Square
    whiten: Square
    makings: Makings = field(repr=False)
    _active: Mask | None = field(repr=False)
    stacked: "DesignMatrix | None" = field(default=None, repr=False)
    dropped: tuple[str, ...] = ()

    @classmethod
    def of_intercept(cls, size: int) -> "DesignMatrix":
        makings, ones = Makings((), {}, partial(_no_levels, size)), np.broadcast_to(1.0, (1, size))
        return cls((INTERCEPT,), ones, np.eye(1), np.eye(1), makings, None)

    def take(self, rows: np.ndarray) -> "DesignMatrix":
        """Of some rows that all have weight. Its maps are still those of the whole."""
        columns, makings = self.columns.take(rows, axis=1), self.makings.take(rows)
        return replace(self, columns=columns, makings=makings, _active=None)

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
        varies = [np.ptp(row[rows]) > _ROUNDING * np.abs(row[rows]).max() for row in columns]
        if all(varies):
            return names, columns
        return tuple(np.array(names, object)[varies]), columns[varies]

    def implied_means(self, wanted: Matrix, given: Matrix, means: Vector) -> Vector:
        """The means of some columns, wherever those `given` have these means. NaN if it varies."""
        rows = slice(None) if self._active is None else self._active
        wanted, given = wanted[:, rows], given[:, rows]
        centre, scale = (
            given.mean(axis=1),
            np.where(np.ptp(given, axis=1), given.std(axis=1), np.inf),
        )
        known, spread = (given - centre[:, None]).T / scale, wanted.T - wanted.mean(axis=1)
        slopes = np.linalg.lstsq(known, spread, rcond=_COLLINEAR)[0]
        unexplained = (spread - known @ slopes).std(axis=0)
        found = wanted.mean(axis=1) + (means - centre) / scale @ slopes
        return np.where(unexplained <= 10 * _COLLINEAR * spread.std(axis=0), found, np.nan)

    def picking_out(self, chosen: Mask) -> list[str]:
        """The levels that only the chosen rows have or, failing that, the column most like them."""
        names, columns = self.balance_columns()
        rows = slice(None) if self._active is None else self._active
        columns, chosen = columns[:, rows], chosen[rows]

        def has_such_a_level(column: Float[np.ndarray, " subject"]) -> bool:
            low, high = column == column.min(), column == column.max()
            return bool((low | high).all() and (chosen[low].all() or chosen[high].all()))

        levels = [name for name, x in zip(names, columns, strict=True) if has_such_a_level(x)]
        if levels or not names:
            return levels
        return [names[np.argmax([abs(np.corrcoef(column, chosen)[0, 1]) for column in columns])]]


def check_design_size(option: str, n_features: int, n_subjects: int) -> None:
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
    moments, every = _quick_moments(columns, active), names
    if moments is None:
        _check_magnitudes(option, names, columns)
        mean, root = _careful_moments(columns, active)
        keep = _columns_to_keep(option, names[1:], mean, root, notes)
        moments = mean[keep], _triangle(root[:, keep])
        if len(keep) < len(mean):
            rows = [0, *(k + 1 for k in keep)]
            names, columns = tuple(names[k] for k in rows), columns[rows]
    mean, root = moments
    scale = np.linalg.norm(root, axis=0)
    standardise = _affine(np.diag(1 / scale), mean)
    whiten = _affine(np.linalg.inv(root / scale).T / scale, mean)
    dropped = tuple(name for name in every if name not in names) if every != names else ()
    return DesignMatrix(names, columns, standardise, whiten, makings, active, dropped=dropped)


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
    extreme = (size > _SAFE_SIZE) | ((size > 0) & (size < 1 / _SAFE_SIZE))
    if extreme.any():
        raise InputError(
            f"{option}: {names[extreme.argmax()]!r} has values of size {size[extreme][0]:.0e}, too "
            "extreme to compute with. Correct them, or change the unit."
        )


def _columns_to_keep(
    option: str, names: Sequence[str], mean: Vector, root: Square, notes: list[str]
) -> list[int]:
    """The columns to keep. The others are named in a note."""
    keep, varies = _independent(mean, root), _varying(mean, root)
    constant = [name for k, name in enumerate(names) if not varies[k]]
    collinear = [name for k, name in enumerate(names) if varies[k] and k not in keep]
    for lost, reason in (constant, "constant"), (collinear, "collinear with earlier columns"):
        if lost:
            notes.append(f"Dropped {listing(lost, 20)} from {option}: {reason}.")
    return keep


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


def _varying(mean: Vector, root: Square) -> Bool[np.ndarray, " feature"]:
    """The columns whose spread is more than the rounding error of their values."""
    return np.linalg.norm(root, axis=0) > np.maximum(_ROUNDING * np.abs(mean), 1 / _SAFE_SIZE**1.5)


def _independent(mean: Vector, root: Square) -> list[int]:
    """The columns that add something to those before them."""
    scale, varies = np.linalg.norm(root, axis=0), _varying(mean, root)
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
    return keep
