"""Detection costs. Each is normalised: 1 is the cost of accepting or rejecting every trial."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from asvadv.errors import AsvadvError
from asvadv.metrics.curves import det_curve, sorted_scores

# The ASVspoof challenges' model of target, nontarget and spoof trials.
CHALLENGE_PRIORS = (0.9405, 0.0095, 0.05)
CHALLENGE_COSTS = (1.0, 10.0, 10.0)


def error_weights(priors: Sequence[float], costs: Sequence[float], classes: int) -> list[float]:
    """What an error rate of 1 costs in each class; the class to accept comes first."""
    if len(priors) != classes or not min(priors) >= 0 or not math.isclose(sum(priors), 1):
        raise AsvadvError(f"expected {classes} priors from 0 to 1 that sum to 1, not {priors}")
    if len(costs) != classes or not all(0 <= cost < math.inf for cost in costs):
        raise AsvadvError(f"expected {classes} finite costs of 0 or more, not {costs}")
    weights = [prior * cost for prior, cost in zip(priors, costs, strict=True)]
    if not (weights[0] and sum(weights[1:])):
        raise AsvadvError(f"with priors {priors} and costs {costs}, a fixed answer costs nothing")
    return weights


def min_dcf(
    positives: ArrayLike,
    negatives: ArrayLike,
    *,
    p_target: float,
    miss_cost: float = 1.0,
    false_accept_cost: float = 1.0,
) -> float:
    """minDCF: the normalised detection cost at the best threshold, for ``(trials,)`` scores.

    VoxSRC uses ``p_target=0.05``. ASVspoof 5 uses ``p_target=0.95, false_accept_cost=10``.

    Example
    -------
    >>> min_dcf([1.0, 3.0], [0.0, 2.0], p_target=0.05)
    0.5
    """
    weights = error_weights((p_target, 1 - p_target), (miss_cost, false_accept_cost), 2)
    miss, false_accept, _ = det_curve(positives, negatives)
    return float((weights[0] * miss + weights[1] * false_accept).min()) / min(weights)


def act_dcf(
    positives: ArrayLike,
    negatives: ArrayLike,
    *,
    p_target: float,
    miss_cost: float = 1.0,
    false_accept_cost: float = 1.0,
) -> float:
    """The actual DCF: the normalised cost of natural-log likelihood ratios at the Bayes threshold.

    It may exceed 1. The arguments are as in ``min_dcf``. A score on the threshold is accepted.

    Example
    -------
    >>> act_dcf([1.0, 3.0], [-1.0, 0.0], p_target=0.5)
    0.5
    """
    weights = error_weights((p_target, 1 - p_target), (miss_cost, false_accept_cost), 2)
    threshold = -math.log(weights[0] / weights[1])
    miss = (sorted_scores(positives, "positive") < threshold).mean()
    false_accept = (sorted_scores(negatives, "negative") >= threshold).mean()
    return float(weights[0] * miss + weights[1] * false_accept) / min(weights)


def cllr(positives: ArrayLike, negatives: ArrayLike) -> float:
    """Cllr, in bits, of ``(trials,)`` natural-log likelihood ratios. Large scores do not overflow.

    Example
    -------
    >>> cllr([0.0], [0.0]), round(cllr([-800.0], [0.0]))
    (1.0, 578)
    """
    on_positives = np.logaddexp(0, -sorted_scores(positives, "positive")).mean()
    on_negatives = np.logaddexp(0, sorted_scores(negatives, "negative")).mean()
    return float(on_positives + on_negatives) / (2 * math.log(2))


def a_dcf(
    target: ArrayLike,
    nontarget: ArrayLike,
    spoof: ArrayLike,
    *,
    priors: Sequence[float] = CHALLENGE_PRIORS,
    costs: Sequence[float] = CHALLENGE_COSTS,
) -> float:
    """The minimum normalised a-DCF (architecture-agnostic cost) of a spoofing-aware verifier.

    ``target``, ``nontarget`` and ``spoof`` are the ``(trials,)`` scores of each kind of trial.
    ``priors`` and ``costs`` follow that order, and are ASVspoof 5's by default.

    Example
    -------
    >>> round(a_dcf([2.0, 4.0], [0.0, 1.0], [1.0, 3.0]), 4)
    0.4202
    """
    on_miss, *on_false_accepts = error_weights(priors, costs, 3)
    good = sorted_scores(target, "target")
    impostors = sorted_scores(nontarget, "nontarget"), sorted_scores(spoof, "spoof")
    # The best threshold lies just under a target score, or rejects everything.
    lowest_accepted = np.append(good, np.inf)
    cost = on_miss * np.searchsorted(good, lowest_accepted) / len(good)
    for weight, scores in zip(on_false_accepts, impostors, strict=True):
        cost += weight * (1 - np.searchsorted(scores, lowest_accepted) / len(scores))
    return float(cost.min()) / min(on_miss, sum(on_false_accepts))
