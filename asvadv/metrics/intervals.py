"""95 % confidence intervals for proportions."""

import math

import numpy as np
from numpy.typing import ArrayLike

from asvadv.errors import AsvadvError

_Z = 1.959963984540054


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
