"""Sizes past which input is refused, before anything large is allocated."""

from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any

from jaxipw._util.errors import InputError

MAX_ARMS = 50
MAX_CAUSES = 50
MAX_STATES = 50
MAX_SUBGROUPS = 100
MAX_IMPUTATIONS = 1_000
MAX_CODES = 1_000  # of arms, or of causes, in a cohort that is built from arrays
MAX_LEVELS = 1_000  # of one categorical covariate
MAX_FEATURES = 2_000  # columns of one design matrix
MAX_PARAMETERS = 5_000  # of the propensity model, whose Jacobian has their square
MAX_DESIGN_CELLS = 1_000_000_000  # subjects times features, parameters or transitions: 8 GB
MAX_INFLUENCE_CELLS = 250_000_000  # subjects times requested estimates: 2 GB
MAX_PERIODS = 30_000_000  # rows of all trials and strategies, before any clone leaves
MAX_LISTED = 100_000  # labels, names or settings in one argument
MAX_TIMES = 20_000_000  # named in one call
MAX_TABLE_ROWS = 250_000_000
MAX_SIMULATED_SUBJECTS = 50_000_000  # in one data set
MAX_REPLICATES = 100_000_000
MAX_RESAMPLES = 1_000_000  # of each simulated data set
MAX_GRID_CELLS = 10_000  # sample sizes times scenarios times analyses
MAX_STUDY_NUMBERS = 2_000_000_000  # that a simulation stores: 16 GB
MAX_CHUNK_BYTES = 256_000_000_000  # of working memory, for replicates computed at once


def at_most(limit: int, size: float, what: str, remedy: str) -> None:
    """Refuse a size past its limit. `what` is a sentence's subject, such as "The table's rows"."""
    if size > limit:
        raise InputError(f"{what} would be {size:,.0f}, and the limit is {limit:,}. {remedy}")


def bounded(option: str, values: Any, limit: int = MAX_LISTED) -> Any:
    """An argument's values, fit to be read more than once, unless they are too many."""
    if isinstance(values, Iterable) and not isinstance(values, Sized):
        values = list(islice(values, limit + 1))
    return sized(option, values, limit)


def sized(option: str, values: Any, limit: int = MAX_TABLE_ROWS) -> Any:
    """The values as they are. A range or a broadcast array costs nothing until it is read."""
    if _count(values) > limit:
        raise InputError(f"{option} holds more than the limit of {limit:,} values.")
    return values


def _count(values: Any) -> int:
    if isinstance(values, range):  # which can be too long to have a length
        return -((values.start - values.stop) // values.step)
    if isinstance(size := getattr(values, "size", None), int):
        return size
    if isinstance(values, list | tuple) and values:
        return len(values) * max(_count(values[0]), 1)
    return len(values) if isinstance(values, Sized) and not isinstance(values, str | bytes) else 1
