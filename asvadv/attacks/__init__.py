"""Attacks and their objectives."""

from asvadv.attacks.base import Attack
from asvadv.attacks.fakebob import FakeBob
from asvadv.attacks.gradient import GradientAttack
from asvadv.attacks.mifgsm import MIFGSM
from asvadv.attacks.min_norm import FMN
from asvadv.attacks.named import APGD, BIM, FGSM, PGD, AdamPGD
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
    "FMN",
    "MIFGSM",
    "PGD",
    "AdamPGD",
    "Attack",
    "AttackResult",
    "BurstSearch",
    "CrossEntropy",
    "FakeBob",
    "FeatureScattering",
    "Goal",
    "GradientAttack",
    "Margin",
    "Objective",
    "TrialScore",
    "UndetectedTrial",
    "WeightedSum",
]
