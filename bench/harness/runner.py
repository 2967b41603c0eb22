"""Runs the parts of one benchmark, and prints what they find."""

import time
from importlib import import_module

from bench.harness.report import Target, Unavailable


def run(name: str, quick: bool) -> list[str]:
    """Returns the verdict of each target, and "skipped" for each part that could not run."""
    start = time.perf_counter()
    import_module("jaxipw.analysis")  # so that a first call pays for compiling, not for importing
    benchmark = import_module(f"bench.{name}")
    print(f"\n## {name}\n\n{str(benchmark.__doc__).strip()}", flush=True)
    verdicts = []
    for part in benchmark.PARTS:
        try:
            findings = list(part(quick))
        except Unavailable as reason:
            print(f"\n**Skipped** `{part.__name__}`: {reason}", flush=True)
            verdicts.append("skipped")
            continue
        for table in findings:
            if not isinstance(table, Target):
                print(f"\n{table}\n")
        for target in findings:
            if isinstance(target, Target):
                verdicts.append("not judged" if quick else "met" if target.is_met else "missed")
                print(f"- {target}: **{verdicts[-1]}**")
        print(end="", flush=True)
    print(f"\nThis took {time.perf_counter() - start:.0f} s.", flush=True)
    return verdicts
