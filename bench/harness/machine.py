"""The hardware, the versions and the method, which head every report."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from bench.harness import r, timing

_PACKAGES = "jaxipw", "jax", "jaxlib", "numpy", "pandas", "scikit-learn", "survival"


def jax_devices() -> tuple[str, str]:
    import jax

    devices = jax.devices()
    return devices[0].platform, f"{len(devices)} x {devices[0].device_kind}"


def describe(devices: str) -> str:
    packages = ", ".join(f"{name} {_version(name)}" for name in _PACKAGES)
    in_r = ", ".join(f"{name} {version}" for name, version in r.versions().items())
    lines = [
        f"Hardware: {_hardware()}",
        f"JAX devices: {devices}",
        f"Python {platform.python_version()} on {platform.system()}: {packages}",
        f"R: {in_r or 'absent'}",
        f"Times: the median of up to {timing.MOST_ROUNDS} rounds in which the sides take turns; "
        f"no round begins after {timing.PATIENCE} s. A first call includes compiling.",
        "Memory: the peak resident size of a whole fresh process, data included, on the host; "
        "1 GB is 10^9 bytes.",
    ]
    return "# Benchmarks\n\n" + "\n".join(f"- {line}" for line in lines)


def _hardware() -> str:
    name, cores = platform.processor() or platform.machine(), os.cpu_count()
    with suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    if not hasattr(os, "sysconf"):
        return f"{name}, {cores} cores"
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return f"{name}, {cores} cores, {memory:.0f} GB; load at the start {os.getloadavg()[0]:.2f}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"
