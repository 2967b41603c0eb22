"""The command that every study shares: options, printed tables and targets."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

COVERAGE = 0.93, 0.97


class Table(NamedTuple):
    name: str
    rows: pd.DataFrame
    printed: bool = True


class Picture(NamedTuple):
    name: str
    figure: Figure


class Target(NamedTuple):
    """Met if every one of `values` lies from `low` to `high`. A NaN is a miss."""

    name: str
    values: ArrayLike
    low: float
    high: float

    @property
    def n_missed(self) -> int:
        values = np.round(np.asarray(self.values, float), 12)
        return np.count_nonzero(~((self.low <= values) & (values <= self.high)))

    def __str__(self) -> str:
        values = np.asarray(self.values, float)
        verdict = f"MISSED in {self.n_missed} of {values.size}" if self.n_missed else "met"
        return (
            f"{self.name}: {values.min():.4f} to {values.max():.4f}, "
            f"target {self.low:g} to {self.high:g}: {verdict}"
        )


Findings = Iterable[Table | Picture | Target]


def command(study: Callable[..., Findings], description: str | None, **counts: int) -> int:
    """Run `study` with an option for each of `counts`. The exit code is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in counts.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=int, default=default, help=f"default: {default}")
    parser.add_argument("--out", type=Path, help="a folder for the tables and figures")
    options = vars(parser.parse_args())
    if out := options.pop("out"):
        out.mkdir(parents=True, exist_ok=True)
    targets = []
    for finding in study(**options):
        if isinstance(finding, Target):
            targets.append(finding)
        else:
            _show(finding, out)
    print(*targets, sep="\n")
    return int(any(target.n_missed for target in targets))


def _show(finding: Table | Picture, out: Path | None) -> None:
    if isinstance(finding, Picture):
        if out:
            finding.figure.savefig(out / f"{finding.name}.png", dpi=150)
        return
    if finding.printed:
        text = finding.rows.to_string(index=False, float_format="{:.4f}".format, na_rep="")
        print(finding.name, text, "", sep="\n", flush=True)
    if out:
        finding.rows.to_csv(out / f"{finding.name}.csv", index=False)
