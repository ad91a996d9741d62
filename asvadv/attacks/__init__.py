"""Gradient attacks and their objectives."""

from asvadv.attacks.gradient import GradientAttack
from asvadv.attacks.named import BIM, FGSM, MIFGSM, PGD
from asvadv.attacks.objectives import (
    CrossEntropy,
    FeatureScattering,
    Goal,
    Margin,
    Objective,
    WeightedSum,
)
from asvadv.attacks.result import AttackResult
from asvadv.attacks.trials import TrialScore, UndetectedTrial

__all__ = [
    "BIM",
    "FGSM",
    "MIFGSM",
    "PGD",
    "AttackResult",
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
