"""Small tables, and a comparison of what is read from them."""

import numpy as np
import pandas as pd

from jaxipw.inputs import read_subjects


def cohort(**changes):
    columns = {
        "x": [0, 0, 0, 0, 1, 1, 1, 1],
        "age": [61.5, 48.0, 70.25, 55.0, 39.0, 66.5, 58.0, 44.75],
        "arm": [1, 0, 0, 0, 1, 1, 1, 0],
        "time": [1, 2, 5, 5, 3, 5, 5, 4],
        "event": [1, 1, 0, 0, 2, 0, 0, 1],
    }
    return pd.DataFrame(columns | changes)


def large_cohort(size, /, **changes):
    rng = np.random.default_rng(0)
    columns = {
        "x": rng.normal(size=size),
        "z": rng.normal(size=size),
        "arm": rng.integers(2, size=size),
        "time": rng.exponential(size=size),
        "event": rng.integers(3, size=size),
    }
    return pd.DataFrame(columns | changes)


def read(data, **options):
    return read_subjects(data, **{"time": "time", "event": "event", "treatment": "arm"} | options)


def design(data, covariates, **options):
    return read(data, covariates=covariates, **options)[0].design


def contents(result):
    subjects, follow_up = result
    arrays = subjects.arm, subjects.design.columns, follow_up.time, follow_up.status
    return [(array.dtype, array.tolist()) for array in arrays], subjects.arms, follow_up.causes
