"""Simulation studies of the estimators against known truth. See docs/validation.md."""
