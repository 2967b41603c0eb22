"""Delivers a command's result: to standard output and, on request, to a folder."""

import io
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Generic, Literal, TypeVar

from jaxipw._util.errors import InputError
from jaxipw.cli._folder import staged
from jaxipw.cli._formats import as_csv, as_images, as_json
from jaxipw.cli._groups import option, refuse
from jaxipw.cli._report import Report
from jaxipw.cli._terminal import say, show
from jaxipw.cli._wording import in_flags

if TYPE_CHECKING:
    from pandas import DataFrame

Result = TypeVar("Result")

_IMAGES = ("png", "pdf")


@dataclass(frozen=True)
class Contents(Generic[Result]):
    """How to make each output from a result. The files' names are known before there is one.

    A file's maker is None if the options rule it out, and raises `InputError` if the result does.
    """

    report: Callable[[Result], Report]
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
class Output:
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
        self, compute: Callable[[], Result], contents: Contents[Result], source: str | None = None
    ) -> None:
        if self.out is None:
            result = compute()
            printed = self._printed(result, contents)
            contents.last_step(result)
        else:
            with staged(Path(self.out), contents.file_names, self.overwrite, source) as folder:
                result = compute()
                printed = self._printed(result, contents)
                _write(folder, result, contents)
                contents.last_step(result)
        show(printed)  # last, so that a closed pipe costs no file

    def _printed(self, result: Result, contents: Contents[Result]) -> str:
        if self.format == "text":
            return contents.report(result).text
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        table = contents.main_table(result)
        return as_json(table) if self.format == "json" else as_csv(table).removesuffix("\n")


def _write(folder: Path, result: Result, contents: Contents[Result]) -> None:
    report, skipped = contents.report(result), dict[str, list[str]]()
    say("Making every table and figure.")
    (folder / "summary.txt").write_text(f"{report.text}\n", "utf-8")
    (folder / "summary.html").write_text(report.html, "utf-8")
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
