"""The attack suite, after AutoAttack: each attack takes the examples that have survived so far."""

from asvadv.evaluation.suite.running import Suite

__all__ = ["Suite"]
