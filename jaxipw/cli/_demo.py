"""`jaxipw demo`."""

import warnings
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

import jaxipw
from jaxipw._util.errors import InputError, JaxipwWarning
from jaxipw.cli._flags import InferenceFlags
from jaxipw.cli._output import as_images
from jaxipw.cli._reporter import Reporter, ReportRequest
from jaxipw.cli._terminal import print_out, say

_DAYS_IN_YEAR = 365.25
_INTRODUCTION = """\
The Rotterdam tumour bank: women followed after surgery for breast cancer that had reached the lymph
nodes. For those who had hormone therapy, what would the risks of recurrence, and of death before
recurrence, have been without it? Times are in years.
"""


def demo() -> None:
    """Analyse the bundled Rotterdam breast cancer data, and save a figure in this folder."""
    print_out(_INTRODUCTION)
    data = jaxipw.datasets.rotterdam()
    # No woman without positive nodes had the therapy, so the data say nothing of it for them.
    data = data[data["nodes"] > 0].copy()
    data["years"] = data["time"] / _DAYS_IN_YEAR
    data["therapy"] = data["hormon"].map({0: "none", 1: "hormonal"})
    with warnings.catch_warnings(action="ignore", category=JaxipwWarning):  # the summary has them
        fit = jaxipw.fit(
            data,
            time="years",
            event="event",
            censored="censored",
            treatment="therapy",
            reference="none",
            covariates=["age", "meno", "size", "grade", "nodes", "pgr", "er", "chemo"],
            estimand="att",  # for everyone, weighting would leave the arms unbalanced
        )
    print_out(Reporter(fit, ReportRequest(InferenceFlags(), "cif"), [1, 5, 10]).printout.text)
    draw = partial(fit.plot, panels=["recurrence", "death"], xlabel="Years since surgery")
    draw = partial(draw, percent=True, xlim=(0, 10))  # few treated women were followed for longer
    say(f"Saved the figure as {_save(*as_images(draw, 'png'))}.")


def _save(image: bytes) -> Path:
    """Under the first name that is free, or that an earlier run gave to this very image."""
    for number in count(1):
        path = Path("jaxipw-demo.png" if number == 1 else f"jaxipw-demo-{number}.png")
        with suppress(OSError):
            if path.is_file() and path.read_bytes() == image:
                break
        try:
            with path.open("xb") as file:
                file.write(image)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"Cannot save {path} in this folder: {error.strerror}.") from None
    return path
