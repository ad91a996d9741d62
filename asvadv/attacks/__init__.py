"""Attacks and their objectives."""

from asvadv.attacks.gradient import GradientAttack
from asvadv.attacks.named import APGD, BIM, FGSM, MIFGSM, PGD
from asvadv.attacks.objectives import (
    CrossEntropy,
    FeatureScattering,
    Goal,
    Margin,
    Objective,
    WeightedSum,
)
from asvadv.attacks.result import AttackResult
from asvadv.attacks.search import BurstSearch
from asvadv.attacks.trials import TrialScore, UndetectedTrial

__all__ = [
    "APGD",
    "BIM",
    "FGSM",
    "MIFGSM",
    "PGD",
    "AttackResult",
    "BurstSearch",
    "CrossEntropy",
    "FeatureScattering",
    "Goal",
    "GradientAttack",
    "Margin",
    "Objective",
    "TrialScore",
    "UndetectedTrial",
    "WeightedSum",
]
