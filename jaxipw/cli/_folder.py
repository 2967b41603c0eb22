"""The folder of `--out`, which gets all of a run's files or none."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxipw._util.errors import InputError, warn
from jaxipw.cli._terminal import say


@contextmanager
def staged(
    folder: Path, names: Sequence[str], overwrite: bool, source: str | None
) -> Iterator[Path]:
    """Yield a hidden folder to write some of `names` in, and move them into place on success."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    staging = None
    try:
        with _writing(folder):
            _check(folder, names, overwrite, source)
            folder.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
        yield staging
        with _writing(folder):
            _check(folder, names, overwrite, source)  # another run may have finished meanwhile
            _publish(staging, folder, names)
    finally:
        if staging:
            shutil.rmtree(staging, ignore_errors=True)
        for path in missing:
            with suppress(OSError):  # it is not empty if all went well
                path.rmdir()


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write to {str(folder)!r}: {reason}.") from None


def _check(folder: Path, names: Sequence[str], overwrite: bool, source: str | None) -> None:
    taken = [folder / name for name in names if os.path.lexists(folder / name)]
    for path in taken:
        if path.is_dir() or _is_same(path, source):
            what = "a folder" if path.is_dir() else "the data file"
            raise InputError(f"{str(path)!r} is {what}, and cannot be replaced. Change --out.")
    if taken and not overwrite:
        more = f" and {len(taken) - 1} more of the results" if len(taken) > 1 else ""
        raise InputError(
            f"{str(folder)!r} already holds {taken[0].name}{more}. Choose another folder, or give "
            "--overwrite."
        )


def check_file(path: Path, overwrite: bool, source: str | None, folder: str | None) -> None:
    """Of --report, which may lie in the `folder` that --out is yet to make."""
    if path.is_dir() or _is_same(path, source):
        what = "a folder" if path.is_dir() else "the data file"
        raise InputError(f"{str(path)!r} is {what}, and cannot be replaced. Change --report.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{str(path)!r} exists. Choose another name, or give --overwrite.")
    if not path.parent.is_dir() and (folder is None or path.parent != Path(folder)):
        raise InputError(f"Cannot write the report {str(path)!r}: its folder does not exist.")


def _is_same(path: Path, source: str | None) -> bool:
    with suppress(OSError):
        return source is not None and path.samefile(source)
    return False


def _publish(staging: Path, folder: Path, names: Sequence[str]) -> None:
    written = [name for name in names if (staging / name).exists()]
    for name in written:
        (staging / name).replace(folder / name)
    if stale := [name for name in names if name not in written and (folder / name).exists()]:
        warn(f"{str(folder)!r} still holds {', '.join(stale)}, which this run did not make.")
    say(f"Wrote {len(written)} files to {str(folder)!r}.")
