"""Threat models: what an attacker may change, and by how much."""

from asvadv.threats.adversary import Adversary
from asvadv.threats.base import ThreatModel
from asvadv.threats.batch import Batch, Example

__all__ = ["Adversary", "Batch", "Example", "ThreatModel"]
