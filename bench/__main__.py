"""Time jaxipw against its peers, measure its memory, and judge each target.

Exits with 1 if a target is missed or a benchmark fails.
"""

import argparse
import traceback
from collections import Counter

from bench.harness import machine, processes, runner

BENCHMARKS = (
    "main_job",
    "stages",
    "r_peers",
    "scaling",
    "covariates",
    "bootstrap",
    "paper_study",
    "censoring",
    "multistate",
    "reading",
    "waiting",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes; no target is judged")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is named {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")

    processes.prepare_environment(options.device)
    platform, devices = processes.in_fresh_process(machine.jax_devices)
    if platform != options.device:
        parser.error("JAX sees no GPU. Install its CUDA build: pip install '.[cuda]'")
    print(machine.describe(devices), flush=True)

    verdicts: Counter[str] = Counter()
    for name in options.names or BENCHMARKS:
        try:
            verdicts.update(processes.in_fresh_process(runner.run, name, options.quick))
        except Exception:  # the other benchmarks are still worth running
            traceback.print_exc()
            print(f"\n**Failed:** {name}", flush=True)
            verdicts["failed"] += 1
    if verdicts:
        print("\nIn all:", ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))
    return int(verdicts["missed"] + verdicts["failed"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
