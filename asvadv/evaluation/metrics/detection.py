"""Metrics of a detector of adversarial inputs."""

from collections.abc import Sequence

from asvadv.evaluation.metrics import Estimate, share
from asvadv.evaluation.outcomes import CLEAN, Outcome


def false_positive_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share(each.flagged for each in outcomes if each.setting.attack == CLEAN)


def detection_rate_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share(each.flagged for each in outcomes if each.setting.attack != CLEAN)
