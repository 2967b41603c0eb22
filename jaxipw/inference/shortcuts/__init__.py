"""Variances that are derived by hand for speed. Each is tested against `_influence.py`."""
