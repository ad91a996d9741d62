"""Metrics of the scores, over all thresholds."""

from collections.abc import Sequence

from asvadv import metrics
from asvadv.evaluation.metrics import Estimate, estimate, speaker_draws
from asvadv.evaluation.outcomes import Outcome, by_class
from asvadv.metrics.intervals import eer_interval


def eer_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    if not all(scores := by_class(outcomes)):
        return None
    scored = [o for label in (1, 0) for o in outcomes if o.label == label and o.score is not None]
    draws = speaker_draws(scored)
    interval = eer_interval(scores[0], scores[1], draws)
    return estimate(metrics.eer(*scores)[0], len(scored), interval, draws, 100)


def min_dcf(outcomes: Sequence[Outcome], p_target: float = 0.05) -> Estimate | None:
    if not all(scores := by_class(outcomes)):
        return None
    cost = metrics.min_dcf(scores[0], scores[1], p_target=p_target)
    return Estimate(cost, len(outcomes), None, {"p_target": p_target})


def min_a_dcf(outcomes: Sequence[Outcome]) -> float | None:
    """For a verifier behind a countermeasure: the a-DCF if both thresholds move together."""
    targets, nontargets = by_class([each for each in outcomes if not each.is_spoof])
    spoofs = by_class([each for each in outcomes if each.is_spoof])[1]
    return metrics.a_dcf(targets, nontargets, spoofs) if targets and nontargets and spoofs else None
