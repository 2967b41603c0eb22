"""Time jaxipw against its peers, measure its memory, and judge each target.

Exits with 1 if a target is missed or a benchmark fails.
"""

import argparse
import traceback
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench.harness import machine, processes, revisions, runner

BENCHMARKS = (
    "notebook",
    "main_job",
    "stages",
    "r_peers",
    "scaling",
    "covariates",
    "open_weights",
    "bootstrap",
    "paper_study",
    "paper_cold",
    "extensions_cold",
    "repeated",
    "censoring",
    "multistate",
    "strategies",
    "cliffs",
    "growth",
    "grid",
    "frames",
    "gpu_form",
    "reading",
    "waiting",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes; no target is judged")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--against", metavar="REVISION", help="compare the times with a commit's")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each side of --against")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is named {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")

    processes.prepare_environment(options.device)
    platform, devices = processes.in_fresh_process(machine.jax_devices)
    if platform != options.device:
        parser.error("JAX sees no GPU. Install its CUDA build: pip install '.[cuda]'")
    print(machine.describe(devices), flush=True)

    if options.against is None:
        return _run_each(
            options, lambda name: processes.in_fresh_process(runner.run, name, options.quick)
        )
    try:
        with revisions.checkout(options.against) as other:
            return _run_each(options, partial(_compare, options, other))
    except revisions.UnknownRevision as error:
        parser.error(str(error))


def _compare(options: argparse.Namespace, other: Path, name: str) -> list[str]:
    table = revisions.compare(name, options.against, other, options.rounds, options.quick)
    print(f"\n## {name}, against {options.against}\n\n{table}", flush=True)
    return ["compared"]


def _run_each(options: argparse.Namespace, run: Callable[[str], list[str]]) -> int:
    verdicts: Counter[str] = Counter()
    for name in options.names or BENCHMARKS:
        try:
            verdicts.update(run(name))
        except Exception:  # the other benchmarks are still worth running
            traceback.print_exc()
            print(f"\n**Failed:** {name}", flush=True)
            verdicts["failed"] += 1
    if verdicts:
        print("\nIn all:", ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))
    return int(verdicts["missed"] + verdicts["failed"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
