"""Differentiable front ends."""

from asvadv.features.kaldi_fbank import KaldiFbank
from asvadv.features.lfcc import LFCC
from asvadv.features.log_mel import LogMel
from asvadv.features.log_power_spectrum import LogPowerSpectrum

__all__ = ["LFCC", "KaldiFbank", "LogMel", "LogPowerSpectrum"]
