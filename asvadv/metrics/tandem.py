"""The tandem detection cost of a countermeasure in front of a fixed speaker verifier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from asvadv.errors import AsvadvError
from asvadv.metrics.costs import CHALLENGE_COSTS, CHALLENGE_PRIORS, error_weights
from asvadv.metrics.curves import det_curve, eer, sorted_scores


class AsvRates(NamedTuple):
    """A verifier's error rates on target, nontarget and spoof trials, as fractions.

    Example
    -------
    >>> AsvRates.from_scores(target=[2.0, 3.0], nontarget=[0.0, 1.0], spoof=[0.5, 2.5])
    AsvRates(miss=0.0, false_accept=0.5, spoof_accept=0.5)
    """

    miss: float
    false_accept: float
    spoof_accept: float

    @classmethod
    def from_scores(cls, target: ArrayLike, nontarget: ArrayLike, spoof: ArrayLike) -> "AsvRates":
        """The rates at the EER threshold, with a score on it accepted, as in the official code."""
        targets, nontargets = sorted_scores(target, "target"), sorted_scores(nontarget, "nontarget")
        _, threshold = eer(targets, nontargets)
        return cls(
            float((targets < threshold).mean()),
            float((nontargets >= threshold).mean()),
            float((sorted_scores(spoof, "spoof") >= threshold).mean()),
        )


def min_tdcf(
    bonafide: ArrayLike,
    spoof: ArrayLike,
    asv: AsvRates,
    *,
    legacy: bool = False,
    priors: Sequence[float] = CHALLENGE_PRIORS,
    costs: Sequence[float] = CHALLENGE_COSTS,
) -> float:
    """The least normalised t-DCF of a countermeasure's ``(trials,)`` scores.

    The revised form of 2021 keeps the verifier's own cost, so even a perfect countermeasure
    scores above 0. ``legacy`` gives the form of 2019, which drops it. ``priors`` and
    ``costs`` are for target, nontarget and spoof trials.

    Example
    -------
    >>> asv = AsvRates(miss=0.02, false_accept=0.02, spoof_accept=0.8)
    >>> min_tdcf([2.0, 3.0], [0.0, 1.0], asv, legacy=True)
    0.0
    >>> round(min_tdcf([2.0, 3.0], [0.0, 1.0], asv), 4)
    0.0492
    """
    on_miss, on_false_accept, on_spoof = error_weights(priors, costs, 3)
    if not all(0 <= rate <= 1 for rate in asv):
        raise AsvadvError(f"error rates must be fractions from 0 to 1, not {asv}")
    curve = det_curve(sorted_scores(bonafide, "bona fide"), sorted_scores(spoof, "spoof"))
    if np.count_nonzero(np.diff(curve.thresholds[1:])) < 2:
        raise AsvadvError("t-DCF needs 3 distinct scores or more; these look like decisions")
    verifier_cost = on_miss * asv.miss + on_false_accept * asv.false_accept
    miss_weight, spoof_weight = on_miss - verifier_cost, on_spoof * asv.spoof_accept
    if miss_weight < 0:
        raise AsvadvError(
            "t-DCF is undefined: the verifier costs more than rejecting every trial; "
            "do its scores have the opposite sign?"
        )
    floor = 0.0 if legacy else verifier_cost
    default = floor + min(miss_weight, spoof_weight)
    if not default:
        raise AsvadvError("t-DCF is undefined: with this verifier, no countermeasure is needed")
    cost = floor + miss_weight * curve.miss + spoof_weight * curve.false_accept
    return float(cost.min()) / default
