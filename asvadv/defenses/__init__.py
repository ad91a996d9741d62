"""Defences: transforms that go in front of a model, a detector of attacks, and a cascade."""

from asvadv.defenses.cascade import Cascade, Thresholds
from asvadv.defenses.detector import ScoreDifferenceDetector
from asvadv.defenses.griffin_lim import GriffinLim
from asvadv.defenses.hifigan import HifiGan
from asvadv.defenses.parallel_wavegan import ParallelWaveGAN
from asvadv.defenses.smoothing import GaussianFilter, MeanFilter, MedianFilter
from asvadv.defenses.straight_through import StraightThrough

__all__ = [
    "Cascade",
    "GaussianFilter",
    "GriffinLim",
    "HifiGan",
    "MeanFilter",
    "MedianFilter",
    "ParallelWaveGAN",
    "ScoreDifferenceDetector",
    "StraightThrough",
    "Thresholds",
]
