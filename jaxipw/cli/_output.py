"""Delivers a command's result: to standard output and, on request, to a folder.

Tables become aligned text, CSV or JSON, and figures become images. The folder of `--out` gets all
of a run's files or none.
"""

import html
import io
import json
import math
import os
import re
import shutil
import sys
import tempfile
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Generic, Literal, TypeVar

from jaxipw._util.errors import InputError, warn
from jaxipw.cli._flags import option, refuse
from jaxipw.cli._terminal import in_flags, print_out, printable, say

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxipw._util.display import Summarised, Summary
if TYPE_CHECKING:
    from pandas import DataFrame
if TYPE_CHECKING:
    from pandas import DataFrame, Series


_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>jaxipw</title>
<style>
body {{ font-family: sans-serif; margin: 2em; }}
p {{ max-width: 60em; }}
.dataframe :is(th, td) {{ padding: 2px 10px; text-align: right; }}
</style>
{}
</html>
"""

Result = TypeVar("Result")

_IMAGES = ("png", "pdf")

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LABELS = frozenset(
    (
        "arm",
        "reference",
        "cause",
        "state",
        "transition",
        "effect",
        "procedure",
        "subgroup",
        "variable",
        "subgroup_variable",
        "level",
    )
)
_DOTS_PER_INCH = 200


@dataclass(frozen=True)
class Printout:
    """Results that summarise themselves, then tables under captions."""

    summaries: Sequence["Summarised"]
    tables: Mapping[str, "DataFrame"]
    remarks: Sequence[str] = ()

    @cached_property
    def text(self) -> str:
        tables = [f"{caption}\n\n{as_text(table)}" for caption, table in self.tables.items()]
        parts = [*(_in_flags(each).text() for each in self.summaries), *tables, *self.remarks]
        return printable("\n\n".join(parts), lines=True)

    @property
    def html(self) -> str:
        import pandas as pd

        parts = [_in_flags(each).html() for each in self.summaries]
        for caption, table in self.tables.items():
            with pd.option_context("display.max_colwidth", None):
                cells = pd.DataFrame(readable(table)).to_html(index=False, border=0)
            parts.append(f"<h4>{html.escape(caption)}</h4>\n{cells}")
        parts += [f"<p>{html.escape(remark)}</p>" for remark in self.remarks]
        return _PAGE.format("\n".join(parts))


def _in_flags(result: "Summarised") -> "Summary":
    """A result's summary, which ends with its warnings."""
    summary = result._summary()
    return replace(summary, notes=[in_flags(note) for note in summary.notes])


@dataclass(frozen=True)
class Contents(Generic[Result]):
    """How to make each output from a result. The files' names are known before there is one.

    A file's maker is None if the options rule it out, and raises `InputError` if the result does.
    """

    printout: Callable[[Result], Printout]
    main_table: Callable[[Result], "DataFrame"]
    tables: Mapping[str, Callable[[Result], "DataFrame"] | None]
    figures: Mapping[str, Callable[[Result], Any] | None]
    last_step: Callable[[Result], None] = lambda _: None  # before anything is put in place

    @property
    def file_names(self) -> list[str]:
        tables = [f"{name}.csv" for name in self.tables]
        figures = [f"{name}.{kind}" for name in self.figures for kind in _IMAGES]
        return ["summary.txt", "summary.html", *tables, *figures]


@dataclass(frozen=True)
class OutputFlags:
    format: Annotated[
        Literal["text", "csv", "json"],
        option("Output", "NAME", "text; or csv or json, for the main table alone and in full."),
    ] = "text"
    out: Annotated[
        str | None, option("Output", "DIR", "Also write every table and figure to this folder.")
    ] = None
    overwrite: Annotated[
        bool, option("Output", None, "Let the output replace files.", "--overwrite")
    ] = False

    def __post_init__(self) -> None:
        if self.out == "":
            raise InputError("--out is empty. Name a folder, or give . for this one.")

    def check(self, has_report: bool = False) -> None:
        if self.out is None and not has_report:
            refuse("without --out", overwrite=self.overwrite)

    @property
    def is_one_table(self) -> bool:
        return self.format != "text" and self.out is None

    def deliver(
        self, compute: Callable[[], Result], contents: Contents[Result], sources: Sequence[str] = ()
    ) -> None:
        if self.out is None:
            result = compute()
            printed = self._printed(result, contents)
            contents.last_step(result)
        else:
            with _staged(Path(self.out), contents.file_names, self.overwrite, sources) as folder:
                result = compute()
                printed = self._printed(result, contents)
                _write(folder, result, contents)
                contents.last_step(result)
        print_out(printed)  # last, so that a closed pipe costs no file

    def _printed(self, result: Result, contents: Contents[Result]) -> str:
        if self.format == "text":
            return contents.printout(result).text
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        table = contents.main_table(result)
        return _as_json(table) if self.format == "json" else as_csv(table).removesuffix("\n")


def _write(folder: Path, result: Result, contents: Contents[Result]) -> None:
    printout, skipped = contents.printout(result), dict[str, list[str]]()
    say("Making every table and figure.")
    (folder / "summary.txt").write_text(f"{printout.text}\n", "utf-8")
    (folder / "summary.html").write_text(printout.html, "utf-8")
    for makers, save in (contents.tables, _save_table), (contents.figures, _save_figure):
        for name, make in makers.items():
            try:
                if make is not None:
                    save(folder / name, partial(make, result))
            except InputError as error:
                skipped.setdefault(in_flags(str(error)), []).append(name)
    for reason, names in skipped.items():
        say(f"Left out {', '.join(dict.fromkeys(names))}: {reason}")


def _save_table(stem: Path, make: Callable[[], Any]) -> None:
    text = as_csv(make())
    # Without a byte-order mark, Excel would read other letters in a legacy code page.
    stem.with_suffix(".csv").write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _save_figure(stem: Path, make: Callable[[], Any]) -> None:
    for kind, image in zip(_IMAGES, as_images(make, *_IMAGES), strict=True):
        stem.with_suffix(f".{kind}").write_bytes(image)


@contextmanager
def _staged(
    folder: Path, names: Sequence[str], overwrite: bool, sources: Sequence[str]
) -> Iterator[Path]:
    """Yield a hidden folder to write some of `names` in, and move them into place on success."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    staging = None
    try:
        with _writing(folder):
            _check_folder(folder, names, overwrite, sources)
            folder.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
        yield staging
        with _writing(folder):
            # Another run may have finished meanwhile.
            _check_folder(folder, names, overwrite, sources)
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


def _check_folder(
    folder: Path, names: Sequence[str], overwrite: bool, sources: Sequence[str]
) -> None:
    taken = [folder / name for name in names if os.path.lexists(folder / name)]
    for path in taken:
        _check_replaceable(path, sources, "--out")
    if taken and not overwrite:
        more = f" and {len(taken) - 1} more of the results" if len(taken) > 1 else ""
        raise InputError(
            f"{str(folder)!r} already holds {taken[0].name}{more}. Choose another folder, or give "
            "--overwrite."
        )


def check_file(path: Path, overwrite: bool, sources: Sequence[str], folder: str | None) -> None:
    """Of --report, which may lie in the `folder` that --out is yet to make."""
    _check_replaceable(path, sources, "--report")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{str(path)!r} exists. Choose another name, or give --overwrite.")
    if not path.parent.is_dir() and (folder is None or path.parent != Path(folder)):
        raise InputError(f"Cannot write the report {str(path)!r}: its folder does not exist.")


def _check_replaceable(path: Path, sources: Sequence[str], flag: str) -> None:
    if path.is_dir() or any(_is_same(path, source) for source in sources):
        what = "a folder" if path.is_dir() else "the data file"
        raise InputError(f"{str(path)!r} is {what}, and cannot be replaced. Change {flag}.")


def _is_same(path: Path, source: str) -> bool:
    with suppress(OSError):
        return path.samefile(source)
    return False


def _publish(staging: Path, folder: Path, names: Sequence[str]) -> None:
    written = [name for name in names if (staging / name).exists()]
    for name in written:
        (staging / name).replace(folder / name)
    if stale := [name for name in names if name not in written and (folder / name).exists()]:
        warn(f"{str(folder)!r} still holds {', '.join(stale)}, which this run did not make.")
    say(f"Wrote {len(written)} files to {str(folder)!r}.")


def as_csv(table: "DataFrame") -> str:
    """At full precision. NaN is an empty cell, and no label is a formula to a spreadsheet."""
    texts = {name: column for name, column in table.items() if column.dtype.kind not in "biuf"}
    safe = table.assign(**{name: _each_label(column) for name, column in texts.items()})
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _each_label(column: "Series") -> "Series":
    changed = {label: _inert(label) for label in column.unique() if _inert(label) is not label}
    return column.astype(object).map(lambda x: changed.get(x, x)) if changed else column


def _inert(label: Any) -> Any:
    if not isinstance(label, str) or _NUMBER.fullmatch(label):
        return label
    return f"'{label}" if label.lstrip(" \n").startswith(_FORMULA_START) else label


def _as_json(table: "DataFrame") -> str:
    """An array with an object for each row. JSON has no NaN or infinity, so they are null."""

    def valid(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = (
        json.dumps(dict(zip(table.columns, map(valid, row), strict=True)), default=str)
        for row in table.itertuples(index=False)
    )
    return "[\n" + ",\n".join(rows) + "\n]"


def as_text(table: "DataFrame") -> str:
    """Rounded for reading, with labels to the left and numbers to the right."""
    columns = []
    for name, cells in readable(table).items():
        width = max(map(_width, [name, *cells]))
        padded = ((cell, " " * (width - _width(cell))) for cell in [name, *cells])
        columns.append([cell + gap if name in _LABELS else gap + cell for cell, gap in padded])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def readable(table: "DataFrame") -> dict[str, list[str]]:
    from jaxipw._util.display import FEW, decimals_of_estimate

    usual, errors = _decimals(table), table.reindex(columns=["se", "lower", "upper"])
    # A rare cause needs more digits than the common ones beside it.
    decimals = [
        decimals_of_estimate(se, low, high, usual) for se, low, high in errors.to_numpy(float)
    ]
    cells = {
        name: [_cell(name, *pair) for pair in zip(column.tolist(), decimals, strict=True)]
        for name, column in table.items()
        if name != FEW
    }
    is_marked = FEW in table and table[FEW].any()
    return cells | (
        {"": ["*" if is_exact else "" for is_exact in table[FEW].tolist()]} if is_marked else {}
    )


def _decimals(table: "DataFrame") -> int:
    """Enough for two digits of the smaller standard errors, and four for any probabilities."""
    if "se" not in table and "reference" in table and "p_value" in table:  # numbers needed
        return 1
    typical = table["se"][table["se"] > 0].quantile(0.25, "lower") if "se" in table else math.nan
    if not math.isfinite(typical):
        return 4
    return min(max(1 - math.floor(math.log10(typical)), 4 if typical < 1 else 1), 12)


def _cell(name: str, value: Any, decimals: int) -> str:
    if name == "level" and (value is None or value != value):  # a number has none
        return ""
    if name in _LABELS or not isinstance(value, float):
        return printable(str(value))
    if math.isnan(value):
        return "NaN"
    if name == "df":
        return f"{value:.1f}" if value < 1e4 else ">10000"
    if name in ("time", "probability", "start", "stop"):
        return f"{value:.10g}"
    if name in ("events", "person_time"):
        return f"{value:,.{1 if value > 100 else 3}f}"
    if name == "p_value":
        return "<0.0001" if value < 0.0001 else f"{value:.4f}"
    return f"{value:z.{decimals}f}"


def _width(text: str) -> int:
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)


def as_images(draw: Any, *kinds: str) -> list[bytes]:
    """Call `draw`, which returns axes, and encode its figure. No window opens."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure, buffers = draw()[0].figure, [io.BytesIO() for _ in kinds]
    try:
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            for kind, buffer in zip(kinds, buffers, strict=True):
                figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
    return [buffer.getvalue() for buffer in buffers]
