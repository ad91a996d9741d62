"""The attack suite, after AutoAttack: each attack takes the examples that have survived so far."""

from asvadv.evaluation.suite.fitted import FittedSuite
from asvadv.evaluation.suite.no_gradients import NoGradientSuite
from asvadv.evaluation.suite.running import Suite
from asvadv.threats import ThreatModel
from asvadv.threats._universal import Universal

__all__ = ["Suite", "suite_for"]


def suite_for(threat: ThreatModel, white_box: bool = True) -> type[Suite]:
    if isinstance(threat, Universal):
        return FittedSuite
    return Suite if white_box else NoGradientSuite
