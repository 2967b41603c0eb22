"""Passages that many docstrings share, so that each is whole in `help()` yet written once."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_PASSAGES = {
    "times": """\
times: One time or several, which come back in the order given. By default, every event time.""",
    "variance": """\
variance: "corrected" allows for the estimated models, and "naive" treats the weights as known.
    "jackknife" refits without each subject or cluster in turn, which suits small studies.""",
    "level": "level: The confidence level.",
    "transform": """\
transform: The scale on which intervals are symmetric: "cloglog" (the default for probabilities),
    "logit", "log" (the default for other curves and for ratios) or "plain" (for differences).
    Until an arm has had 20 events its limits are exact ones, unless "plain" is asked for.""",
    "band": """\
band: Whether to add `band_lower` and `band_upper`, which hold at all the times at once.""",
    "seed": "seed: Of the band's random draws, and of a large jackknife's groups.",
    "inference": "$variance\n$level\n$transform\n$band\n$seed",
    "interval": """\
interval: "normal" uses the replicates' standard deviation, and "percentile" their quantiles.""",
    "resampled": "$interval\n$level\n$transform\n$band",
    "resources": """\
executor: A `concurrent.futures.Executor` or a Dask client. By default, a thread per core.
checkpoint: A folder for finished replicates, from which a run resumes or is extended.
chunk_size: Replicates computed at once. By default, chosen from `memory`.
memory: Bytes of working memory, by default 512 MB or half of a GPU's.
devices: JAX devices, or a platform name. By default, every visible device.
progress: Whether to draw a bar. By default, in terminals and notebooks.""",
    "scored": """\
transform: The scale of the intervals: "cloglog" (or "log" for what is no probability), "logit" or
    "plain". As in `fit.cif`, few events give exact limits unless it is "plain".""",
    "periods": """\
periods: Times at which to cut follow-up, for a ratio in each period. An event at a cut belongs to
    the period that ends there.""",
    "relative_to": """\
relative_to: The analysis against which `relative_precision` is measured. By default, the first.""",
    "one_estimate": """\
scale: "difference" or "ratio", for a contrast. By default, an arm's own estimate.
arm: By default 1, or else the last.
cause: By default 1, or else the first.
time: One of the study's. By default, the middle one.
transform: The scale of the intervals, as in the tables.
$level
$ax""",
    "of": """\
of: The name of any curve's method. By default "cif" or, with states, "occupation".""",
    "scale": 'scale: "difference" or "ratio".',
    "figure": """\
times: Where to evaluate the curves. By default, over all of follow-up.
$of
panels: The causes or states to draw, in order. By default, all of them.
xlabel: The label of the time axis. By default, the name of the time column.
ylabel: The label of the y axis.
$look
$ax""",
    "by": "Any columns in `by`, such as those of a grid, divide the panels further.",
    "xlabel": "xlabel: The label of the time axis.",
    "colors": """\
colors: A matplotlib colour for each arm, as a list in their order or a dict by their labels.""",
    "figsize": "figsize: The figure's width and height in inches. By default it fits its contents.",
    "look": """\
$colors
percent: Whether to draw probabilities as percentages.
xlim: The ends of the time axis. The curves keep their steps, and the y axis fits what is shown.
ylim: The ends of the y axis in the units shown: one pair, or a list with one for each panel.
xticks: The times that get a tick, and under which any numbers at risk stand.
$figsize""",
    "reference": "reference: The arm with which to compare the others. By default, the fit's own.",
    "kind": """\
kind: "cause-specific" for the rate among those who are free of every event, or "subdistribution"
    (Fine and Gray) for the rate that drives the cumulative incidence.""",
    "ties": """\
ties: How a hazard ratio treats events at the same time: "breslow", or "efron" as in R's `coxph`,
    which is far less biased toward 1 when times are coarse.""",
    "effect": """\
of: The name of any curve's method, by default "cif". Or "cause-specific" or "subdistribution"
    for that hazard ratio, which takes no time.
scale: "difference" (the default for curves) or "ratio".
$reference
$ties
$variance""",
    "ax": "ax: A matplotlib Axes for each panel. By default a new figure is made.",
    "axes": "An array with the matplotlib Axes of each panel.",
    "choices": """\
model: The propensity model, or its name. This and the others default to the cohort's own.
estimand: "ate", "att", "atc", "overlap", "matching", or a tilt of your own as in `fit`.
method: "nelson-aalen", "aalen-johansen" or "doubly-robust".
truncate: Clip propensity scores to lie between this and 1 minus this. None clips nothing.""",
    "core": """\
theta: The parameters of the propensity model, such as `fit.theta`.
cohort: The data, such as `fit.cohort`.""",
    "data": """\
>>> import jaxipw
>>> data = jaxipw.datasets.rotterdam().query("nodes > 0").eval("years = time / 365.25")
>>> roles = dict(time="years", event="event", censored="censored", treatment="hormon")""",
    "fit": """\
$data
>>> fit = jaxipw.fit(data, **roles, covariates="age + meno + nodes", estimand="att")""",
    "bootstrap": """\
$fit
>>> resampled = fit.bootstrap([5], replicates=200)""",
    "imputed": """\
$data
>>> gaps = data.assign(age=data.age.where(data.index % 5 > 0))
>>> draws = (gaps.age.dropna().sample(len(gaps), replace=True, random_state=k) for k in range(5))
>>> imputed = [gaps.fillna({"age": x.set_axis(gaps.index)}) for x in draws]  # crudely
>>> options = dict(covariates="age + meno + nodes", estimand="att")
>>> pooled = jaxipw.pool([jaxipw.fit(each, **roles, **options) for each in imputed])""",
    "subgroups": """\
$data
>>> options = dict(covariates="age + meno + nodes", estimand="att", method="aalen-johansen")
>>> groups = jaxipw.fit_subgroups(data, by="grade", **roles, **options)""",
    "stays": """\
>>> import jaxipw, pandas as pd
>>> well = jaxipw.datasets.rotterdam().query("nodes > 0").reset_index(names="id")
>>> well = well.assign(start=0, stop=well.time, state="well")
>>> ill = well.query("event == 'recurrence'").eval("start = time").eval("stop = time + 900")
>>> stays = pd.concat([well, ill.assign(state="recurrence", event="death")])  # made-up deaths
>>> roles = {name: name for name in ["id", "start", "stop", "state", "event"]}
>>> options = dict(censored="censored", treatment="hormon", covariates="age + nodes")
>>> fit = jaxipw.fit_multistate(stays, **roles, **options)""",
    "strategies": """\
>>> import jaxipw
>>> roles = dict(id="patient", start="start", stop="stop", event="event", censored="none")
>>> models = dict(treatment="treated", covariates="marker + age", censoring="marker")
>>> strategies = {"never": 0, "early": jaxipw.start_within(3, 1)}
>>> rows = jaxipw.datasets.visits()
>>> fit = jaxipw.fit_strategies(rows, **roles, **models, strategies=strategies)""",
    "cohort": """\
>>> import jax, jax.numpy as jnp
>>> from jaxipw import Cohort, core
>>> jax.config.update("jax_enable_x64", True)
>>> cohort = Cohort.from_arrays(
...     time=[1, 2, 5, 5, 3, 5, 5, 4],
...     status=[1, 1, 0, 0, 2, 0, 0, 1],
...     arm=[1, 0, 0, 0, 1, 1, 1, 0],
...     covariates=[0, 0, 0, 0, 1, 1, 1, 1],
... )
>>> theta = core.fit_propensity(cohort).theta""",
    "study": """\
>>> import jaxipw
>>> study = jaxipw.simulate("paper", n=500, replicates=1000, times=[4], procedures="corrected")""",
    "frames": """\
>>> import jaxipw, pandas as pd
>>> def design(rng, n):
...     return pd.DataFrame({"y": rng.normal(size=n)})
>>> analyses = {
...     "mean": lambda data: {"estimate": data["y"].mean(), "se": data["y"].sem()},
...     "median": lambda data: data["y"].median(),
... }
>>> study = jaxipw.simulate_frames(design, analyses, truth=0, n=50, replicates=200)""",
    "grid": """\
>>> import jaxipw
>>> study = jaxipw.simulate(
...     "paper", n=200, replicates=200, times=[4], procedures="corrected",
...     scenarios={"effect": [0, 1]}, analyses={"usual": {}, "truncated": {"truncate": 0.2}},
... )""",
}
_MARK = re.compile(r"^( *)\$(\w+)$", re.MULTILINE)


def documented(definition: Documented) -> Documented:
    """Replace each line of a docstring such as `$level` with that passage."""
    if definition.__doc__:  # which it is not under `python -OO`
        definition.__doc__ = _filled(definition.__doc__)
    return definition


def _filled(text: str) -> str:
    return _MARK.sub(lambda mark: textwrap.indent(_filled(_PASSAGES[mark[2]]), mark[1]), text)
