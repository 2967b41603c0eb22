"""How a procedure did over the replicates, with Monte Carlo errors."""

import numpy as np
from jaxtyping import Bool, Float

from jaxipw.inference import Cells
from jaxipw.pipeline import Intervals

Replicated = Float[np.ndarray, "replicate ..."]


MEASURES = "bias", "sd", "se", "coverage", "power", "rmse", "width", "relative_precision"


def performance(
    intervals: Intervals,
    truth: Cells,
    truth_se: Cells,
    rejects: Replicated | None,
    rival: Replicated | None,
) -> dict[str, Cells]:
    """Each figure is over the replicates that have an estimate and, if any has one, an error.

    With `rejects` there is power, and with a `rival`'s estimates relative precision.
    """
    estimate, se, lower, upper = intervals
    usable = np.isfinite(estimate) & (np.isfinite(se) | np.isnan(se).all(axis=0))
    count = usable.sum(axis=0)
    with np.errstate(all="ignore"):
        mean, mean_mcse = average(estimate, usable)
        squares, squares_mcse = average((estimate - mean) ** 2, usable)
        sd = np.sqrt(squares * count / (count - 1))
        sd_mcse = np.where(sd == 0, 0, squares_mcse / (2 * sd))
    mean_se, se_mcse = average(se, usable)
    is_scored = usable & np.isfinite(truth) & ~np.isnan(lower).all(axis=0)
    above, below = lower <= truth, truth <= upper
    wraps = lower > upper  # through infinity, as that of a number needed may
    coverage, coverage_mcse = average(np.where(wraps, above | below, above & below), is_scored)
    more = {}
    if rejects is not None:
        more["power"] = average(rejects, ~np.isnan(rejects))
        count = np.where(count, count, np.sum(~np.isnan(rejects), axis=0))  # for a test alone
    with np.errstate(all="ignore"):
        mse, mse_mcse = average((estimate - truth) ** 2, usable)
        mse_mcse = np.hypot(mse_mcse, 2 * (mean - truth) * truth_se)
        more["rmse"] = np.sqrt(mse), np.where(mse == 0, 0, mse_mcse / (2 * np.sqrt(mse)))
        more["width"] = average(np.where(wraps, np.inf, upper - lower), usable)
    if rival is not None:
        more["relative_precision"] = _relative_precision(estimate, rival, usable)
    return {
        "truth": truth,
        "bias": mean - truth,
        "sd": sd,
        "se": mean_se,
        "coverage": coverage,
        "bias_mcse": np.hypot(mean_mcse, truth_se),
        "sd_mcse": sd_mcse,
        "se_mcse": se_mcse,
        "coverage_mcse": coverage_mcse,
        "replicates": count,
        **{
            name + end: x
            for name, pair in more.items()
            for end, x in zip(("", "_mcse"), pair, strict=True)
        },
    }


def _relative_precision(
    estimate: Replicated, rival: Replicated, usable: Bool[np.ndarray, "replicate ..."]
) -> tuple[Cells, Cells]:
    """The rival's variance over one's own, on the data sets where both have an estimate."""
    usable = usable & np.isfinite(rival)
    squares = [(each - average(each, usable)[0]) ** 2 for each in (rival, estimate)]
    theirs, ours = (average(each, usable)[0] for each in squares)
    with np.errstate(all="ignore"):
        ratio = theirs / ours
        return ratio, ratio * average(squares[0] / theirs - squares[1] / ours, usable)[1]


def average(values: Replicated, usable: Bool[np.ndarray, "replicate ..."]) -> tuple[Cells, Cells]:
    """The mean over replicates, and its standard error."""
    count = usable.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = np.sum(values, axis=0, where=usable) / count
        return mean, np.sqrt(
            np.sum((values - mean) ** 2, axis=0, where=usable) / (count * (count - 1))
        )
