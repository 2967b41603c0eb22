"""A breast cancer cohort that comes with the package, and the transplant cohort of the paper."""

import os
from importlib.resources import files

import pandas as pd

from jaxipw._util.errors import InputError, warn
from jaxipw.files import read_table

_VARIABLE = "JAXIPW_LEUKEMIA"
_SOURCE = "leukemiaPKU.csv from https://github.com/naiiife/TruncSORE"
_BASELINE = ["TRANSPLANT", "AGE", "SEX", "CR", "ALL"]
_FLAGS = ["RELAPSE", "TRM", "TRANSPLANT", "SEX", "CR", "ALL"]
_PATIENTS = 303


def rotterdam() -> pd.DataFrame:
    """The Rotterdam tumour bank: 2,982 women after surgery for primary breast cancer.

    `time` is the days to the first `event`: "recurrence", "death" or "censored". `hormon` and
    `chemo` mark hormone therapy and chemotherapy. The covariates are `age`, `meno` (1 after
    menopause), tumour `size` (mm) and `grade`, positive `nodes`, the receptor levels `pgr` and `er`
    (fmol/l), and the `year` of surgery.

    The data are Royston and Altman's (2013), as distributed in R's `survival` 3.5-3 under the LGPL,
    version 2 or later. The 43 deaths that came after follow-up for recurrence had ended are
    censored at that end.

    Examples:
        >>> import jaxipw
        >>> jaxipw.datasets.rotterdam()["event"].value_counts().to_dict()
        {'recurrence': 1518, 'censored': 1312, 'death': 152}
    """
    with (files("jaxipw.datasets") / "rotterdam.csv").open("rb") as file:
        return pd.read_csv(file)


def leukemia(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """The 303 transplant patients of Deng and Wang's paper, read from `leukemiaPKU.csv`.

    All had acute lymphoblastic leukemia, with residual disease before their stem cell transplant.
    `time` is the days from it to the first `event`: 1 for relapse, 2 for non-relapse mortality and
    0 for censoring. `TRANSPLANT` is 1 for a haploidentical donor and 0 for a matched sibling. The
    covariates are `AGE` in years, `SEX`, remission status `CR` and the diagnosis `ALL`. The paper's
    table of patients counts the zeros of the last three as male, CR1 and T-ALL.

    The data were collected at Peking University People's Hospital, and published by Yuhao Deng at
    https://github.com/naiiife/TruncSORE (MIT licence, copyright 2023 naiiife). They do not come
    with this package, and nothing is downloaded.

    Args:
        path: Your copy of the file. By default, the environment variable `JAXIPW_LEUKEMIA`.

    Raises:
        InputError: There is no such file, or it holds something else.

    Examples:
        >>> import jaxipw
        >>> try:
        ...     data = jaxipw.datasets.leukemia("leukemiaPKU.csv")
        ... except jaxipw.InputError:
        ...     print("Download the file first.")
        Download the file first.
    """
    if path is None and not (path := os.environ.get(_VARIABLE)):
        raise InputError(
            f"The leukemia data do not come with jaxipw. Download {_SOURCE}, then pass its path or "
            f"put that in the environment variable {_VARIABLE}."
        )
    try:
        rows = _with_residual_disease(read_table(path))
    except InputError as error:
        raise InputError(f"{error} The file needed is {_SOURCE}.") from None
    if len(rows) != _PATIENTS:
        warn(
            f"The file has {len(rows):,} patients with MRD = 1, not the paper's {_PATIENTS}, so "
            "results will differ from the published ones."
        )
    outcome = pd.DataFrame({"time": rows["LFST"], "event": rows["RELAPSE"] + 2 * rows["TRM"]})
    return outcome.join(rows[_BASELINE]).reset_index(drop=True)


def _with_residual_disease(table: pd.DataFrame) -> pd.DataFrame:
    columns = ["LFST", "AGE", *_FLAGS]
    if absent := [name for name in ("MRD", *columns) if name not in table]:
        raise InputError(f"The file lacks the columns {absent}.")
    rows = table.loc[table["MRD"] == 1, columns].apply(pd.to_numeric, errors="coerce")
    _refuse(rows.isna().any(axis=1), f"one of {columns} is not a number")
    _refuse(~rows[_FLAGS].isin([0, 1]).all(axis=1), f"one of {_FLAGS} is neither 0 nor 1")
    _refuse(rows["RELAPSE"] + rows["TRM"] > 1, "RELAPSE and TRM are both 1")
    # A fraction or a blank among the other patients makes floats of a whole column.
    return rows.astype({name: "int64" for name in columns if (rows[name] % 1 == 0).all()})


def _refuse(is_bad: pd.Series, fault: str) -> None:
    if is_bad.any():
        raise InputError(f"In rows {is_bad.index[is_bad][:5].tolist()} of the file, {fault}.")
