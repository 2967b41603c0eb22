"""`read_table` against `pandas.read_csv`, on clean CSV files."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxipw
from bench.harness.report import Findings, Table, at_most, duration
from bench.harness.timing import race


def against_pandas(quick: bool) -> Findings:
    n, rows = 5_000 if quick else 1_000_000, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clean.csv"
        readers = partial(jaxipw.read_table, path), partial(pd.read_csv, path)
        for name, frame in _tables(n):
            frame.to_csv(path, index=False)
            pd.testing.assert_frame_equal(*(read() for read in readers))
            ours, theirs = race(*readers, quick=quick)
            times = {"read_table": duration(ours), "read_csv": duration(theirs)}
            rows.append({"File": name, "Rows": n} | times)
            yield at_most(f"Time against pandas, {name}", ours / theirs, 1.5)
    yield Table(rows)


def _tables(n: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """Resampled Rotterdam data, then the same with the columns that cost most to check."""
    frame = jaxipw.datasets.rotterdam().sample(n, replace=True, random_state=0, ignore_index=True)
    yield "whole numbers and labels", frame
    rng = np.random.default_rng(0)
    bmi = np.where(rng.random(n) < 0.1, np.nan, rng.normal(26, 4, n).round(1))
    patient = [f"P{i:07}" for i in range(n)]
    years = rng.exponential(5, n).round(4)
    city = rng.choice(["Den Haag", "Rotterdam", "Delft"], n)
    extra = {"patient": patient, "city": city, "years": years, "bmi": bmi}
    yield "with identifiers, fractions and gaps", frame.assign(**extra)


PARTS = (against_pandas,)
