"""Modules that go in front of a model."""

from asvadv.defenses.smoothing import GaussianFilter, MeanFilter, MedianFilter

__all__ = ["GaussianFilter", "MeanFilter", "MedianFilter"]
