"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A bar nobody asked for appears only once there is something to wait for.
_UNASKED_DELAY_SECONDS = 0.5


@contextmanager
def progress_bar(
    show: bool | None, label: str, *, done: int, total: int
) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts newly finished replicates."""
    if not (_is_watched() if show is None else show):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if show else _UNASKED_DELAY_SECONDS
    with tqdm(desc=label, initial=done, total=total, delay=delay, file=sys.stderr) as bar:
        yield bar.update


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
