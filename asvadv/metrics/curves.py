"""DET and ROC curves, and the results that are read off them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from asvadv.errors import AsvadvError

Floats = NDArray[np.float64]


class DetCurve(NamedTuple):
    """A DET curve's miss rates, false acceptance rates and thresholds, as ``(trials + 1,)`` arrays.

    Point ``i`` rejects the ``i`` lowest scores. The rates are fractions.

    Example
    -------
    >>> det_curve([2.0], [1.0])._fields
    ('miss', 'false_accept', 'thresholds')
    """

    miss: Floats
    false_accept: Floats
    thresholds: Floats


def sorted_scores(scores: ArrayLike, name: str) -> Floats:
    """One class's scores in rising order; an empty class, NaN and infinity are refused."""
    values = np.sort(np.asarray(scores, dtype=np.float64), axis=None)
    if not len(values):
        raise AsvadvError(f"there are no {name} scores")
    if not np.isfinite(values[[0, -1]]).all():  # sorting puts NaN last
        raise AsvadvError(f"{(~np.isfinite(values)).sum()} {name} score(s) are NaN or infinite")
    return values


def det_curve(positives: ArrayLike, negatives: ArrayLike) -> DetCurve:
    """The DET curve as the ASVspoof challenges compute it.

    ``positives`` are the ``(trials,)`` scores of bona fide or target trials, which should be
    high. Ties are not merged: a tied positive is rejected before a tied negative.

    Example
    -------
    >>> curve = det_curve([1.0, 3.0], [0.0, 2.0])
    >>> curve.miss.tolist(), curve.false_accept.tolist()
    ([0.0, 0.0, 0.5, 0.5, 1.0], [1.0, 0.5, 0.5, 0.0, 0.0])
    """
    good, bad = sorted_scores(positives, "positive"), sorted_scores(negatives, "negative")
    is_good = np.zeros(len(good) + len(bad) + 1, dtype=bool)
    is_good[np.searchsorted(bad, good) + np.arange(1, len(good) + 1)] = True
    thresholds = np.empty(len(is_good))
    thresholds[0] = min(good[0], bad[0]) - 0.001
    thresholds[is_good] = good
    thresholds[1:][~is_good[1:]] = bad
    missed = np.cumsum(is_good, dtype=np.float64)
    accepted = np.arange(len(bad), -len(good) - 1, -1, dtype=np.float64)
    accepted += missed
    missed /= len(good)
    accepted /= len(bad)
    return DetCurve(missed, accepted, thresholds)


def eer(positives: ArrayLike, negatives: ArrayLike) -> tuple[float, float]:
    """The equal error rate as a fraction, and its threshold, which is the highest score rejected.

    It is the mean of the two rates at the first point of ``det_curve`` where they are
    closest, with no interpolation. Ties count against the system: constant scores give 1.

    Example
    -------
    >>> eer([1.0, 3.0, 4.0, 5.0], [-2.0, -1.0, 0.0, 2.0])
    (0.25, 1.0)
    """
    miss, false_accept, thresholds = det_curve(positives, negatives)
    gap = miss - false_accept
    point = np.abs(gap, out=gap).argmin()
    return float(miss[point] + false_accept[point]) / 2, float(thresholds[point])


def per_attack_eer(bonafide: ArrayLike, spoof: ArrayLike, attacks: ArrayLike) -> dict[str, float]:
    """The EER, as a fraction, of all bona fide trials against each attack's trials.

    ``attacks`` names the attack of each of the ``(trials,)`` scores in ``spoof``.

    Example
    -------
    >>> per_attack_eer([1.0, 3.0], [0.0, 0.5, 0.0, 2.0], ["A01", "A01", "A02", "A02"])
    {'A01': 0.0, 'A02': 0.5}
    """
    scores, names = np.asarray(spoof), np.asarray(attacks)
    if scores.shape != names.shape:
        raise AsvadvError(f"{names.size} attack names for {scores.size} spoof scores")
    # Comparing numbers is much faster than comparing millions of names with each attack's.
    listed = names.ravel().tolist()
    numbers = {name: number for number, name in enumerate(sorted(set(listed)))}
    codes = np.fromiter(map(numbers.__getitem__, listed), np.int32).reshape(names.shape)
    return {str(name): eer(bonafide, scores[codes == code])[0] for name, code in numbers.items()}


def roc_curve(positives: ArrayLike, negatives: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """False and true positive rates, both rising from 0 to 1, and their thresholds.

    Each is ``(distinct scores + 1,)``: ties are merged. A score at or above the threshold
    counts as positive.

    Example
    -------
    >>> false, true, thresholds = roc_curve([1.0, 2.0], [0.0, 1.0])
    >>> false.tolist(), true.tolist(), thresholds.tolist()
    ([0.0, 0.0, 0.5, 1.0], [0.0, 0.5, 1.0, 1.0], [inf, 2.0, 1.0, 0.0])
    """
    miss, false_accept, highest_rejected = det_curve(positives, negatives)
    lowest_accepted = np.append(highest_rejected[1:], np.inf)
    between_scores = np.append(True, lowest_accepted[1:] > highest_rejected[1:])
    points = np.flatnonzero(between_scores)[::-1]
    return false_accept[points], 1 - miss[points], lowest_accepted[points]


def auc(positives: ArrayLike, negatives: ArrayLike) -> float:
    """The area under the ROC curve: how often a positive outscores a negative; a tie is half.

    Example
    -------
    >>> auc([1.0, 2.0], [0.0, 1.0])
    0.875
    """
    good, bad = sorted_scores(positives, "positive"), sorted_scores(negatives, "negative")
    beaten = np.searchsorted(bad, good, "left").sum() + np.searchsorted(bad, good, "right").sum()
    return int(beaten) / (2 * len(good) * len(bad))
