"""What an accelerator would be given: exported for `cuda`, examined, and run on the CPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from bench.harness.programs import Program, loop_bounds, programs_of
from jaxipw._backend import ACCELERATOR_NUMBERS, equations_in, pinned_settings
from jaxipw.cli._gpu import jobs
from tests.checks import assert_allclose
from tests.cohorts import TIMES, cohort, fit, fit_states, histories

JOBS = jobs(1000) | {
    "Reset clock": lambda **_: fit_states(histories(), clock="reset").occupation([5, 20]),
    "Clusters": lambda **_: fit(cohort(), cluster="site").time_lost(np.linspace(0, 2, 20)),
    "Robust areas": lambda **_: fit(cohort(), method="doubly-robust", outcome="x").time_lost(TIMES),
}
# Loops that end with the data: over pairs of parameters, the parameters in use, or chunks.
OPEN_LOOPS = {"weigh": 2, "sweep": 1, "correction_alone": 1, "Procedures": 2, "Resample": 1}


def test_a_long_loop_would_be_seen():
    def counted(x):
        return jax.lax.scan(lambda total, term: (total + term, None), 0.0, x)[0]

    def open_ended(x):
        return jax.lax.while_loop(lambda k: k < x.argmax(), lambda k: k + 1, x.argmin())

    bounds = [
        list(loop_bounds(Program("", f, [np.ones(999)]).exported())) for f in (counted, open_ended)
    ]
    assert bounds == [[999], [None]]


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_no_long_loop_no_callback_and_the_same_numbers(job, monkeypatch):
    # Small enough that batches of subjects and of times are put together too.
    monkeypatch.setattr("jaxipw._backend._arrays.ACCELERATOR_NUMBERS", 2**17)
    monkeypatch.setattr("jaxipw.core.estimators._doubly_robust.ACCELERATOR_NUMBERS", 2**15)
    programs = programs_of(partial(JOBS[job], progress=False, chunk_size=4))
    assert len(programs) > 1
    for program in programs:
        exported = program.exported()
        assert not re.search(r"custom_call @\w*(callback|lapack)", exported.mlir_module())
        bounds = list(loop_bounds(exported))
        assert max(filter(None, bounds), default=0) <= 100, program.name  # Newton's limit
        is_robust = "obust" in job and program.name == "sweep"
        assert bounds.count(None) <= OPEN_LOOPS.get(program.name, 0) - is_robust, program.name
        arrays = program.arrays
        if program.name in ("Procedures", "Resample"):
            arrays = [np.array([0, 0, 0, 1], np.uint32), *arrays[1:]]  # one chunk
        with pinned_settings():
            options = {"xla_backend_optimization_level": 0}
            found, expected = (
                jax.tree.leaves(jax.jit(form, compiler_options=options)(*arrays))
                for form in (exported.call, program.function)
            )
        for ours, theirs in zip(found, expected, strict=True):
            if np.size(theirs):  # a Cox model without covariates has no coefficients
                assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12, err_msg=program.name)


@pytest.mark.parametrize("variance", ["corrected", "naive"])
@pytest.mark.slow
def test_no_array_of_the_doubly_robust_estimator_grows_as_the_square(variance):
    result = fit(cohort(9000), method="doubly-robust", outcome="x")
    (program,) = programs_of(lambda: result.influence(TIMES, variance=variance), last=1)
    with pinned_settings():
        steps = equations_in(jax.make_jaxpr(program.function)(*program.arrays))
    assert max(x.aval.size for step in steps for x in step.outvars) <= ACCELERATOR_NUMBERS
