"""A task may call `jnp.linalg`, although older jaxlib deadlocks on large batches of it."""


def test_large_batches_on_every_core_finish_and_are_right(python):
    printed = python(
        """
        import os
        if hasattr(os, "sched_setaffinity"):  # two threads fill a pool of two most readily
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

        import jax, jax.numpy as jnp, numpy as np
        from jaxipw.replicates import run

        def task(key, shared):
            root = jax.random.uniform(key, (15, 12, 12)) - 0.5
            a = root @ root.mT + jnp.eye(12)
            invert = lambda: jax.lax.fori_loop(0, 3, lambda _, m: jnp.linalg.inv(m), a)
            inverse = jax.lax.cond(shared, invert, lambda: a)
            return {"a": a, "inv": inverse, "cholesky": jnp.linalg.cholesky(a)}

        out = run(task, True, replicates=1500, seed=0, bytes_per_replicate=1)
        a = out.pop("a")
        for name, value in out.items():
            expected = getattr(np.linalg, name)(a)
            np.testing.assert_allclose(value, expected, atol=1e-10, equal_nan=False)
        print(*out)
        """
    )
    assert printed == "cholesky inv"
