"""Benchmarks of speed and memory. Run them with `python -m bench`."""
