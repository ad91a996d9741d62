"""Differentiable front ends."""

from asvadv.features.log_mel import LogMel
from asvadv.features.log_power_spectrum import LogPowerSpectrum

__all__ = ["LogMel", "LogPowerSpectrum"]
