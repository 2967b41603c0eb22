"""`read_table` against `pandas.read_csv` on a clean CSV of a million rows.

Run with `python -m bench.reading`. It exits with 1 if a file takes more than 1.5 times as long.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxipw.datasets import rotterdam
from jaxipw.inputs._files import read_table

N_ROWS = 1_000_000
ROUNDS = 5
TARGET = 1.5


def tables() -> Iterator[tuple[str, pd.DataFrame]]:
    """Resampled Rotterdam data, then the same with the columns that cost most to check."""
    frame = rotterdam().sample(N_ROWS, replace=True, random_state=0, ignore_index=True)
    yield "whole numbers and labels", frame
    rng = np.random.default_rng(0)
    bmi = np.where(rng.random(N_ROWS) < 0.1, np.nan, rng.normal(26, 4, N_ROWS).round(1))
    patient = [f"P{i:07}" for i in range(N_ROWS)]
    years = rng.exponential(5, N_ROWS).round(4)
    city = rng.choice(["Den Haag", "Rotterdam", "Delft"], N_ROWS)
    extra = {"patient": patient, "city": city, "years": years, "bmi": bmi}
    yield "with identifiers, fractions and gaps", frame.assign(**extra)


def seconds(read: Callable[[Path], pd.DataFrame], path: Path) -> float:
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def compare(path: Path) -> tuple[float, float]:
    """The best time of each reader. They take turns, so that both meet the same load."""
    pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path))
    rounds = [(seconds(read_table, path), seconds(pd.read_csv, path)) for _ in range(ROUNDS)]
    ours, theirs = np.min(rounds, axis=0)
    return ours, theirs


def main() -> int:
    print(f"{N_ROWS:,} rows, pandas {pd.__version__}, best of {ROUNDS}, target {TARGET} times")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clean.csv"
        for name, frame in tables():
            frame.to_csv(path, index=False)
            ours, theirs = compare(path)
            ratios.append(ours / theirs)
            print(
                f"{name}: read_table {ours:.2f} s, read_csv {theirs:.2f} s, {ratios[-1]:.2f} times"
            )
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
