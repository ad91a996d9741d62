"""Differentiable front ends."""

from asvadv.features.log_mel import LogMel

__all__ = ["LogMel"]
