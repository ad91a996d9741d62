"""Figures and their intervals. NumPy only."""

from asvadv.metrics.intervals import paired_difference_interval, wilson_interval

__all__ = ["paired_difference_interval", "wilson_interval"]
