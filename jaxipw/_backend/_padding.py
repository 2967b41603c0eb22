"""Padding to a few sizes, so that data sets of similar size share their compiled programs."""

from typing import Any

from jaxipw._util.host import ALIGNMENT, empty

# Up to this many rows a call costs little and a compilation is what matters, so rows and columns
# are padded generously and programs are compiled with the least effort.
SMALL = 2**13
COLUMNS = 32  # small data have their propensity parameters padded to a multiple of this
_COARSE = 2**14


def bucket(size: int, least: int = 1024) -> int:
    """The next of 2 sizes in each doubling or, for large data, of 8."""
    size = max(size, least)
    return round_up(size, 1 << max((size - 1).bit_length() - (2 if size <= _COARSE else 4), 0))


def slot_bucket(slots: int, rows: int, *, tight: bool = False) -> int:
    """Sizes in proportion to the padded rows, so that the two seldom change apart."""
    return round_up(slots, max(rows // 16, 1) if tight or rows > _COARSE else rows)


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def resize(array: Any, size: int, fill: Any = None) -> Any:
    """Cut or pad the last axis. Padding repeats the first value unless there is a `fill`."""
    if array is None or (array.shape[-1] == size and array.ctypes.data % ALIGNMENT == 0):
        return array
    kept = min(array.shape[-1], size)
    resized = empty((*array.shape[:-1], size), array.dtype)
    resized[..., :kept] = array[..., :kept]
    resized[..., kept:] = array[..., :1] if fill is None else fill
    return resized
