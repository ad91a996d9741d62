"""Metrics of a detector of adversarial inputs."""

from collections.abc import Iterable, Sequence

from asvadv.evaluation.metrics import Estimate, share_of
from asvadv.evaluation.outcomes import CLEAN, Outcome


def false_positive_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return _flagged(each for each in outcomes if each.setting.attack == CLEAN)


def detection_rate_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return _flagged(each for each in outcomes if each.setting.attack != CLEAN)


def _flagged(outcomes: Iterable[Outcome]) -> Estimate | None:
    return share_of((o for o in outcomes if o.flagged is not None), lambda each: each.flagged)
