"""Metrics of the scores, over all thresholds."""

from collections.abc import Sequence

import numpy as np

from asvadv import metrics
from asvadv.evaluation.metrics import Estimate
from asvadv.evaluation.outcomes import Outcome, by_class


def eer_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    """Its interval is the mean of both classes' Wilson intervals."""
    if not all(scores := by_class(outcomes)):
        return None
    rate = metrics.eer(*scores)[0]
    intervals = [metrics.wilson_interval(rate * len(each), len(each)) for each in scores]
    return Estimate(100 * rate, sum(map(len, scores)), (100 * np.mean(intervals, 0)).tolist())


def min_dcf(outcomes: Sequence[Outcome], p_target: float = 0.05) -> Estimate | None:
    if not all(scores := by_class(outcomes)):
        return None
    cost = metrics.min_dcf(scores[0], scores[1], p_target=p_target)
    return Estimate(cost, len(outcomes), None, {"p_target": p_target})
