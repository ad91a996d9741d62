"""Metrics of a detector of adversarial inputs."""

from collections.abc import Sequence

from asvadv.evaluation.metrics import Estimate, share
from asvadv.evaluation.outcomes import CLEAN, Outcome


def false_positive_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share(o.flagged for o in outcomes if o.flagged is not None and o.setting.attack == CLEAN)


def detection_rate_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share(o.flagged for o in outcomes if o.flagged is not None and o.setting.attack != CLEAN)
