"""What the benchmarks share.

A benchmark is a module whose docstring says what it measures, and whose `PARTS` are generators.
Each takes `quick`, and yields tables and targets. One that raises `Unavailable` is skipped.
"""
