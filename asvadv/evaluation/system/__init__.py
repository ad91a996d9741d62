"""The system under attack: a model with its channel, defence, detector and thresholds."""

from asvadv.evaluation.system.base import COMPILING_ATTACKS, Response, System
from asvadv.evaluation.system.cascade import CascadeSystem
from asvadv.evaluation.system.tandem import TandemSystem

__all__ = ["COMPILING_ATTACKS", "CascadeSystem", "Response", "System", "TandemSystem"]
