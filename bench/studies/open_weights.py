"""Other weights and other populations: entropy balancing, tilts, trimming, targets and a forest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

import jaxipw
from bench.studies._extremes import extremes
from bench.studies._report import Findings, Table, Target, command
from jaxipw.simulation import Data

N, TIMES = 1000, (1, 2, 4)
SHIFT = np.array([0.3, -0.2])  # of the target's covariates
COVERAGE = 0.935, 0.965


def design(key: PRNGKeyArray, n: int, shift: Any = 0.0) -> Data:
    """Two normal covariates drive treatment and two causes. The first modifies the effect."""
    keys = jax.random.split(key, 4)
    x = jax.random.normal(keys[0], (n, 2)) + shift
    propensity = jax.nn.sigmoid(0.2 + x @ jnp.array([0.7, -0.5]))
    arm = jax.random.bernoulli(keys[1], propensity).astype(int)
    rate = jnp.array([0.12, 0.08]) * jnp.exp(x * jnp.array([0.5, 0.4]))
    effect = jnp.stack([0.7 * jnp.exp(-0.3 * x[:, 0]), jnp.ones(n)], axis=1)
    latent = jax.random.exponential(keys[2], (n, 1, 2)) / jnp.stack([rate, rate * effect], axis=1)
    times, causes = latent.min(axis=2), latent.argmin(axis=2) + 1
    time, cause = (both[jnp.arange(n), arm] for both in (times, causes))
    end = jax.random.uniform(keys[3], (n,), minval=4, maxval=10)
    status = jnp.where(time <= end, cause, 0)
    return Data(jnp.minimum(time, end), status, arm, x, propensity, times, causes)


def target(key: PRNGKeyArray, n: int) -> Data:
    return design(key, n // 2, SHIFT)


ANALYSES: dict[str, dict[str, Any]] = {
    "entropy balancing": {"propensity": "entropy"},
    "matching weights": {"estimand": "matching"},
    "trimming at 0.15": {"trim": 0.15},
    "target's rows": {"target": target},
    "target's rows, entropy": {"target": target, "propensity": "entropy"},
    "target's means": {"target": SHIFT, "propensity": "entropy"},
}


def study(replicates: int, forests: int) -> Findings:
    options = {"n": [N, 4 * N], "times": TIMES, "procedures": "corrected"}
    grid = jaxipw.simulate(design, replicates=replicates, analyses=ANALYSES, **options)
    arms, differences = grid.summary(), grid.contrast()
    cells = pd.concat([arms, differences.assign(arm="difference")])
    yield Table("open-weights-cells", cells, printed=False)
    yield Table("open-weights", extremes(cells, ["n", "analysis"]))
    for (n, name), rows in cells.groupby(["n", "analysis"], sort=False):
        yield Target(f"Coverage ({name}, n = {n:,})", rows["coverage"], *COVERAGE)

    truth = differences.query("analysis == 'entropy balancing' and n == @N")
    options = {"truth": truth[["cause", "time", "truth"]], "n": N, "replicates": forests}
    forest = jaxipw.simulate_frames(_frame, {"forest": _cross_fitted}, **options)
    yield Table("forest", extremes(forest.summary(), ["method"]))


def _frame(rng: np.random.Generator, n: int) -> pd.DataFrame:
    with jax.enable_x64(True):
        data = jax.device_get(_draw(jax.random.key(rng.integers(2**31)), n))
    frame = pd.DataFrame(data.covariates, columns=["x1", "x2"])
    return frame.assign(time=data.time, event=data.status, arm=data.arm)


def _cross_fitted(frame: pd.DataFrame) -> pd.DataFrame:
    from sklearn.ensemble import RandomForestClassifier

    roles = {"time": "time", "event": "event", "treatment": "arm", "truncate": 0.02}
    forest = jaxipw.propensity.CrossFit(RandomForestClassifier(25, min_samples_leaf=20))
    alone = jaxipw.fit(frame, **roles, covariates="x1 + x2", propensity=forest)
    # The same scores serve both, which spares growing the forests again.
    frame["score"] = alone.propensity_scores[1]
    robust = jaxipw.fit(
        frame, **roles, known_propensity="score", method="doubly-robust", outcome="x1 + x2"
    )
    fits = {"weights alone": alone, "doubly robust": robust}
    return pd.concat(fit.contrast(TIMES).assign(method=name) for name, fit in fits.items())


_draw = jax.jit(design, static_argnums=1)

if __name__ == "__main__":
    raise SystemExit(command(study, __doc__, replicates=2000, forests=1000))
