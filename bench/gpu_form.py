"""What XLA makes of each job for an A100. Nothing runs on a GPU, so these are no timings.

Kernels are counted once, however often a loop launches them. "Launches" counts each as often as its
loop's known steps, and once for a loop that ends with the data, such as Newton's method. A chunk
holds 256 replicates. Compiling needs JAX's CUDA plugin, but no GPU and no driver.
"""

import re
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from bench.harness.programs import Program, programs_of
from bench.harness.report import Findings, Table, Unavailable, at_most
from jaxipw._backend import pinned_settings, replicate_options
from jaxipw.cli._gpu import jobs

# NVIDIA's published figures for the card with 80 GB, under the names that XLA gives them.
_A100 = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_ROBUST = "Doubly robust"
_KERNEL = re.compile(r" (fusion|custom-call|sort|copy)\(")
_LOOP = re.compile(r" while\(.*body=%?([\w.-]+)")
_CALLS = re.compile(r" (?:call|conditional)\(.*(?:to_apply=|branch_computations=\{)([^}]*)")


def on_a100(quick: bool) -> Findings:
    if not any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        raise Unavailable("it needs JAX's CUDA plugin: pip install '.[cuda12]'")
    n = 1_000 if quick else 100_000
    where = {"progress": False, "chunk_size": 256, "memory": 4e10}
    each = {
        name: programs_of(partial(job, **where)) for name, job in jobs(n).items() if name != _ROBUST
    }
    rows = [{"Job": name, "Program": x.name, **_form(x)} for name in each for x in each[name]]
    longest = max(row["Longest loop"] for row in rows)
    for size in (n // 50, n, 10 * n):  # whose tables are compiled, but not run
        programs = programs_of(jobs(5 * size)[_ROBUST], last=3)
        rows += [
            {"Job": f"{_ROBUST}, {size:,}", "Program": x.name, **_form(x)} for x in programs[1:]
        ]
    yield Table(rows)
    yield at_most("The longest counted loop, but for doubly robust", longest, 100, "steps")
    yield at_most("The most scratch memory", max(x["Scratch (MB)"] for x in rows) / 1e3, 4, "GB")


@cache
def _device() -> Any:
    from jax.experimental.topologies import get_topology_desc

    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    card = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {figures} }}'
    return get_topology_desc(platform="cuda", target_config=card, topology="1x1x1").devices[0]


def _form(program: Program) -> dict[str, Any]:
    there = jax.sharding.SingleDeviceSharding(_device())
    options = replicate_options("gpu", 1, False)  # which are those of any program there
    with pinned_settings():
        shapes = [
            jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=there) for x in program.arrays
        ]
        compiled = jax.jit(program.function).lower(*shapes).compile(options)
    text, memory = compiled.as_text(), compiled.memory_analysis()
    parts = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:.*\n)*?)\}", text, re.MULTILINE))
    steps = [0]

    def count(name: str, repeated: bool) -> int:
        total = 0
        for line in parts[name].splitlines():
            if loop := _LOOP.search(line):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                steps.append(int(known[1]) if known else 1)
                total += (steps[-1] if repeated else 1) * count(loop[1], repeated)
            elif called := _CALLS.search(line):
                total += sum(count(x, repeated) for x in re.findall(r"%([\w.-]+)", called[1]))
            else:
                total += bool(_KERNEL.search(line))
        return total

    entry = re.findall(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)[0]
    return {
        "Kernels": count(entry, repeated=False),
        "Launches": count(entry, repeated=True),
        "Longest loop": max(steps),
        "Scratch (MB)": memory.temp_size_in_bytes / 1e6,
    }


PARTS = (on_a100,)
