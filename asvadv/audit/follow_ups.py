"""What is left to do once every example has met the suite: the black box, and the EER's scores."""

import math
from collections.abc import Collection, Sequence

from asvadv import metrics
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite.lineup import BLACK_BOX, MARGIN, ONE_STEP

# The black box first takes this share of the survivors, and at least so many.
_SAMPLED_SHARE, _MIN_SAMPLED = 0.05, 5


def for_black_box(outcomes: Sequence[Outcome], is_curve: bool, in_doubt: bool) -> list[str]:
    """The examples that it should take next. ``outcomes`` are in the audit's random order.

    It takes a sample of the survivors; and all, if anything shows that the gradients mislead.
    """
    met = {each.key for each in outcomes if each.tried is None or BLACK_BOX in each.tried}
    left = {o.key for o in outcomes if not (o.before_attack() if is_curve else o).fooled}
    keys = [key for key in dict.fromkeys(each.key for each in outcomes) if key in met | left]
    in_doubt |= any(o.gradient_fault or o.fell_to in (BLACK_BOX, ONE_STEP) for o in outcomes)
    size = len(keys) if in_doubt else max(_MIN_SAMPLED, math.ceil(_SAMPLED_SHARE * len(keys)))
    return [key for key in keys[:size] if key not in met]


def is_settled(outcome: Outcome) -> bool:
    """Whether its attacks did not stop early: it survived them, or is from the first release."""
    took_whole_run = bool({MARGIN, BLACK_BOX} & {*(outcome.tried or ())})
    return outcome.margin is None or (took_whole_run and not outcome.fooled)


def eer_goals(
    outcomes: Sequence[Outcome], settled: Collection[str], threshold: float
) -> tuple[float, float] | None:
    """For each class, the margin past which a score has no more effect on the EER.

    The EER is highest if every score that is not settled goes as far as can be. The goals are the
    scores on either side of that crossing. None says that the EER is at that bound already.

    Example
    -------
    >>> from asvadv.evaluation.outcomes import Setting
    >>> scores = {"a": (1, 2.0), "b": (1, -0.1), "c": (0, 0.1), "d": (0, 0.2)}
    >>> found = [Outcome.of_score(Setting("m"), key, *own) for key, own in scores.items()]
    >>> eer_goals(found, {"a"}, 0.0)  # the spoofs must pass the one genuine trial that holds
    (2.0, -2.0)
    >>> eer_goals(found[1:], set(), 0.0) is None
    True
    """
    scores = {each.key: (each.score or 0.0) - threshold for each in outcomes}
    far = 1 + 2 * max(map(abs, scores.values()))
    bound = {
        o.key: scores[o.key] if o.key in settled else -far if o.label else far for o in outcomes
    }
    classes = [[each.key for each in outcomes if each.label == label] for label in (1, 0)]
    if not all(classes):
        return None
    (rate, _), (highest, below) = (
        metrics.eer(*([given[key] for key in keys] for keys in classes))
        for given in (scores, bound)
    )
    if rate >= highest:
        return None
    above = min((score for score in bound.values() if score > below), default=far)
    edges = [score for score in (below, above) if abs(score) < far] or [0.0]
    return edges[-1], -edges[0]
