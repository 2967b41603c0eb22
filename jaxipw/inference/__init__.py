"""Influence, variance, intervals, bands and resampling, for any quantity of the core."""
