"""`jaxipw check-gpu`."""

import math
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxipw
from jaxipw._util.errors import InputError, JaxipwWarning, whole_number
from jaxipw.cli._terminal import print_out, say

if TYPE_CHECKING:
    from pandas import DataFrame

_TIMES = [1.0, 2.0, 4.0, 8.0]
_TOLERANCE = 1e-7  # far above rounding, and far below a standard error
_ROW = "{:<20}{:>12}{:>10}{:>10}{:>10}"


def check_gpu(
    rows: Annotated[int, typer.Option(metavar="N", help="Subjects in the largest job.")] = 100_000,
    platform: Annotated[
        str, typer.Option(metavar="NAME", help="The JAX platform to check.")
    ] = "gpu",
) -> None:
    """Check a GPU's results against the CPU's, and print how much faster it is."""
    import jax

    rows = whole_number("--rows", rows, least=500, bits=25)
    try:
        devices = jax.local_devices(backend="cpu")[0], jax.local_devices(backend=platform)[0]
    except RuntimeError:
        raise InputError(
            f"JAX must see the CPU and a device of the platform {platform!r}. Install jaxipw with "
            "its cuda or cuda12 extra, whichever suits the driver, and leave JAX_PLATFORMS unset."
        ) from None
    print_out(
        f"{devices[1].device_kind} against the CPU. Times are of a second call, in seconds.\n"
    )
    print_out(_ROW.format("Job", "Difference", "CPU", "Device", "Speed-up"))
    wrong = []
    for name, job in jobs(rows).items():
        (expected, slow), (found, quick) = (_timed(job, device) for device in devices)
        gap = _largest_difference(expected, found)
        print_out(
            _ROW.format(name, f"{gap:.0e}", f"{slow:.3f}", f"{quick:.3f}", f"{slow / quick:.1f}")
        )
        if not gap <= _TOLERANCE:  # which NaN is not
            wrong.append(name)
    if wrong:
        say(f"Error: {', '.join(wrong)} differ by more than {_TOLERANCE:g}. Use the CPU for those.")
        raise typer.Exit(1)
    print_out(f"\nAll estimates and standard errors agree within {_TOLERANCE:g}.")


def jobs(rows: int) -> dict[str, Callable[..., "DataFrame"]]:
    """One of each kind. Each takes the keywords for where replicates run."""
    large, small = _cohort(rows), _cohort(max(rows // 50, 300))
    names, count = ["x", "y", "z"], max(rows // 50, 8)
    common: dict[str, Any] = {"event": "status", "treatment": "arm", "covariates": names}
    robust = {"method": "doubly-robust", "outcome": names, "censoring": names}

    def fit(data: "DataFrame", **options: Any) -> "jaxipw.Fit":
        return jaxipw.fit(data, time="stop", **common, **options)

    def markov(**_: Any) -> "DataFrame":
        roles: dict[str, Any] = {name: name for name in ("id", "start", "stop", "state")}
        return jaxipw.fit_multistate(_stays(large), **roles, **common, censored=0).occupation(
            _TIMES
        )

    return {
        "Every event time": lambda **_: fit(large).cif(),
        "Bootstrap": lambda **where: fit(small).bootstrap(_TIMES, count, **where).cif(),
        "Simulation": lambda **where: jaxipw.simulate(
            replicates=count, times=_TIMES, **where
        ).estimates(),
        "Censoring weights": lambda **_: fit(large, censoring=names).cif(_TIMES),
        "Doubly robust": lambda **_: fit(large.head(max(rows // 5, 300)), **robust).cif(_TIMES),
        "Markov model": markov,
    }


def _timed(job: Callable[..., "DataFrame"], device: Any) -> tuple["DataFrame", float]:
    import jax

    with (
        jax.default_device(device),
        warnings.catch_warnings(action="ignore", category=JaxipwWarning),
    ):
        job(devices=device, progress=False)
        start = time.perf_counter()
        return job(devices=device, progress=False), time.perf_counter() - start


def _largest_difference(expected: "DataFrame", found: "DataFrame") -> float:
    ours, theirs = (table[["estimate", "se"]] for table in (expected, found))
    return (
        float((ours - theirs).abs().max(axis=None))
        if ours.isna().equals(theirs.isna())
        else math.inf
    )


def _cohort(n: int) -> "DataFrame":
    import numpy as np
    import pandas as pd

    random = np.random.default_rng(0)
    x, y, z = random.normal(size=(3, n))
    arm = (random.logistic(size=n) < (x - y) / 2).astype(int)
    event, end = random.exponential([4 * np.exp(0.3 * arm - y / 4), 15 * np.exp(z / 4)])
    status = np.where(event < end, random.integers(1, 3, n), 0)
    columns = {"stop": np.minimum(event, end), "status": status, "arm": arm}
    return pd.DataFrame(columns | {"x": x, "y": y, "z": z, "id": np.arange(n)})


def _stays(cohort: "DataFrame") -> "DataFrame":
    """The first cause becomes an illness, after which some have the second."""
    import pandas as pd

    well, ill = cohort.assign(start=0.0, state=3), cohort[cohort["status"] == 1]
    later = {"stop": ill["stop"] + 1 + ill["z"] ** 2, "status": 2 * (ill["id"] % 3 > 0)}
    return pd.concat([well, ill.assign(start=ill["stop"], state=1, **later)], ignore_index=True)
