"""95 % confidence intervals.

Each has a form for independent trials. Given ``SpeakerDraws``, each edge moves out to the
bootstrap's if that is wider: the bootstrap alone has no width at 0 or 100 %, and too little
with few speakers.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from asvadv.errors import AsvadvError
from asvadv.metrics import bootstrap
from asvadv.metrics.bootstrap import SpeakerDraws
from asvadv.metrics.curves import Floats, auc, eer

Interval = tuple[float, float]
_Z, _TAIL = 1.959963984540054, 0.025


def wilson_interval(successes: float, total: int) -> tuple[float, float]:
    """Wilson's 95 % interval for a proportion, as fractions.

    It takes the trials for independent. Where they share speakers, it is too narrow.

    Example
    -------
    >>> [round(100 * edge, 1) for edge in wilson_interval(40, 80)]
    [39.3, 60.7]
    """
    if total < 1 or not 0 <= successes <= total:
        raise AsvadvError(f"{successes} of {total} is not a proportion")
    centre = (successes + _Z**2 / 2) / (total + _Z**2)
    half = _Z * math.sqrt(successes * (total - successes) / total + _Z**2 / 4) / (total + _Z**2)
    return 0.0 if successes == 0 else centre - half, 1.0 if successes == total else centre + half


def paired_difference_interval(first: ArrayLike, second: ArrayLike) -> tuple[float, float]:
    """Agresti and Min's 95 % interval for ``mean(first) - mean(second)``, as fractions.

    Both are ``(examples,)`` booleans for the same examples, such as two systems' hits.

    Example
    -------
    >>> low, high = paired_difference_interval([1] * 60 + [0] * 20, [1] * 50 + [0] * 30)
    >>> round(low, 3), round(high, 3)
    (0.047, 0.197)
    """
    ours, theirs = np.asarray(first, dtype=bool), np.asarray(second, dtype=bool)
    if ours.shape != theirs.shape or not ours.size:
        raise AsvadvError(f"cannot pair shapes {ours.shape} and {theirs.shape}")
    wins, losses = int((ours & ~theirs).sum()) + 0.5, int((~ours & theirs).sum()) + 0.5
    total = ours.size + 2
    centre = (wins - losses) / total
    half = _Z * math.sqrt(wins + losses - (wins - losses) ** 2 / total) / total
    return max(-1.0, centre - half), min(1.0, centre + half)


def share_interval(events: ArrayLike, draws: SpeakerDraws | None = None) -> Interval:
    """For the fraction of ``(trials,)`` booleans that are true."""
    flags = np.asarray(events, dtype=np.float64)
    plain = wilson_interval(float(flags.sum()), len(flags))
    return _widened(plain, bootstrap.drawn_means(flags, draws)) if draws else plain


def difference_interval(
    first: ArrayLike, second: ArrayLike, draws: SpeakerDraws | None = None
) -> Interval:
    """For the difference of two shares of the same trials, which are drawn together."""
    plain, gains = (
        paired_difference_interval(first, second),
        np.subtract(first, second, dtype=float),
    )
    return _widened(plain, bootstrap.drawn_means(gains, draws)) if draws else plain


def eer_interval(
    positives: ArrayLike, negatives: ArrayLike, draws: SpeakerDraws | None = None
) -> Interval:
    """For independent trials, the mean of both classes' Wilson intervals.

    ``draws`` lists the positives first.
    """
    good, bad = np.asarray(positives, np.float64), np.asarray(negatives, np.float64)
    rate = eer(good, bad)[0]
    low, high = np.mean([wilson_interval(rate * n, n) for n in (len(good), len(bad))], 0).tolist()
    return _widened((low, high), bootstrap.drawn_eers(good, bad, draws)) if draws else (low, high)


def auc_interval(
    positives: ArrayLike, negatives: ArrayLike, draws: SpeakerDraws | None = None
) -> Interval:
    """For independent trials, Newcombe's score interval, which has a width at an AUC of 1 too.

    ``draws`` lists the positives first.
    """
    good, bad = np.asarray(positives, np.float64), np.asarray(negatives, np.float64)
    area, pairs, mean_size = auc(good, bad), len(good) * len(bad), (len(good) + len(bad)) / 2

    def edge(outside: float) -> float:
        inside = area
        for _ in range(60):
            at = (inside + outside) / 2
            shared = (mean_size - 1) * ((1 - at) / (2 - at) + at / (1 + at))
            variance = at * (1 - at) * (1 + shared) / pairs
            inside, outside = (
                (at, outside) if (at - area) ** 2 <= _Z**2 * variance else (inside, at)
            )
        return outside

    plain = edge(0.0), edge(1.0)
    return _widened(plain, bootstrap.drawn_aucs(good, bad, draws)) if draws else plain


def median_interval(values: ArrayLike, draws: SpeakerDraws | None = None) -> Interval:
    """For independent values, the order statistics of the sign test. Values may be infinite.

    Fewer than six values bound no median, so both edges are then infinite.
    """
    given = np.asarray(values, np.float64)
    size = len(given)
    if not size or np.isnan(given).any():
        raise AsvadvError("a median needs values, and none that is NaN")
    counts = np.arange(1, size + 1)
    log_ways = np.append(0, np.log((size + 1 - counts) / counts).cumsum())
    rank = int((np.exp(log_ways - size * math.log(2)).cumsum() <= _TAIL).sum())
    ordered = np.concatenate([[-np.inf], np.sort(given), [np.inf]])
    plain = float(ordered[rank]), float(ordered[-1 - rank])
    return _widened(plain, *bootstrap.drawn_medians(given, draws)) if draws else plain


def _widened(plain: Interval, drawn: Floats, drawn_upper: Floats | None = None) -> Interval:
    if not len(drawn):
        return plain
    rank = int(_TAIL * len(drawn))
    low, high = np.sort(drawn)[rank], np.sort(drawn if drawn_upper is None else drawn_upper)[~rank]
    return min(plain[0], float(low)), max(plain[1], float(high))
