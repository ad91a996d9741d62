"""The bootstrap over speakers, by weights: a draw says how often each trial counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asvadv.metrics.curves import Floats

Codes = NDArray[np.integer[Any]]
DRAWS = 1000
UNKNOWN = -1
# More speakers are dealt at random into so many groups. That bounds the cost, and leaves the
# variance of a draw the same on average.
_MAX_GROUPS = 500
# Up to so many weights are listed one by one; more are summed by pair of speakers first.
_MAX_LISTED_WEIGHTS = 50_000
_MAX_EXACT_AUC_TRIALS = 2000


@dataclass(frozen=True)
class SpeakerDraws:
    """Draws of ``speakers`` with replacement, the same on every run.

    ``counts`` is ``(groups + 1, draws)``, and its last row is all ones. A trial counts as often as
    the product of its rows ``first`` and ``second``. So a target trial, or an utterance, follows
    one speaker, and an impostor trial follows both.
    """

    speakers: int
    counts: Floats
    first: Codes
    second: Codes

    @classmethod
    def of_names(
        cls, tested: Sequence[str | None], enrolled: Sequence[str | None] = ()
    ) -> "SpeakerDraws | None":
        """From each trial's speakers, with None for one that is not known."""
        names = sorted({name for name in {*tested, *enrolled} if name is not None})
        codes: dict[str | None, int] = {name: code for code, name in enumerate(names)}
        codes[None] = UNKNOWN
        first, second = ([codes[name] for name in side] for side in (tested, enrolled or tested))
        return cls.of_codes(np.array(first, np.int32), np.array(second, np.int32))

    @classmethod
    def of_codes(cls, tested: Codes, enrolled: Codes) -> "SpeakerDraws | None":
        """From speaker numbers, or ``UNKNOWN``. None if fewer than two speakers are known."""
        present = np.zeros(max(tested.max(initial=0), enrolled.max(initial=0)) + 2, bool)
        present[tested] = present[enrolled] = True
        present[UNKNOWN] = False
        if (speakers := int(present.sum())) < 2:
            return None
        group = np.full(len(present), UNKNOWN, np.int16)
        group[present] = _dealt(speakers)
        first, second = group[tested], group[enrolled]
        first, second = np.maximum(first, second), np.minimum(first, second)
        second[second == first] = UNKNOWN
        # Trials with no known speaker are taken for independent, and drawn among themselves.
        known, loose = min(speakers, _MAX_GROUPS), np.flatnonzero(first == UNKNOWN)
        first[loose] = known + _dealt(len(loose))
        counts = _counts(known, min(len(loose), _MAX_GROUPS))
        second[second == UNKNOWN] = len(counts) - 1
        return cls(speakers, counts, first, second)

    def trials(self, chosen: Any) -> "SpeakerDraws":
        """The same draws for some trials, chosen as from an array."""
        return replace(self, first=self.first[chosen], second=self.second[chosen])

    def draws(self, chosen: Any) -> "SpeakerDraws":
        return replace(self, counts=self.counts[:, chosen])

    def weights(self) -> Floats:
        """``(trials, draws)``: how often each trial counts."""
        return self.counts[self.first] * self.counts[self.second]

    def totals(self, values: NDArray[Any] | None = None) -> Floats:
        """``(draws,)``: the weighted sum of a value for each trial; by default, of ones."""
        size, draws = self.counts.shape
        if (self.second == size - 1).all():
            return np.bincount(self.first, values, size) @ self.counts
        if 64 * len(self.first) * draws < size**2 * (32 + draws):  # quicker than the matrix product
            return self.weights().sum(0) if values is None else values @ self.weights()
        by_pair = np.bincount(self.first.astype(np.intp) * size + self.second, values, size**2)
        return (by_pair.reshape(size, size).astype(float) @ self.counts * self.counts).sum(0)


def _dealt(count: int) -> Codes:
    if count <= _MAX_GROUPS:
        return np.arange(count)
    return np.random.default_rng(0).permutation(count) % _MAX_GROUPS


@lru_cache(16)
def _counts(*group_counts: int) -> Floats:
    random = np.random.default_rng(0)
    drawn = [random.multinomial(n, np.full(n, 1 / n), DRAWS).T for n in group_counts if n]
    return np.ascontiguousarray(np.concatenate([*drawn, np.ones((1, DRAWS))]))


def drawn_means(values: Floats, draws: SpeakerDraws) -> Floats:
    """The mean in each draw that has a trial."""
    sizes = draws.totals()
    return draws.totals(values)[sizes > 0] / sizes[sizes > 0]


def drawn_medians(values: Floats, draws: SpeakerDraws) -> tuple[Floats, Floats]:
    """The lower and the upper median in each draw that has a trial."""
    order, sizes = np.argsort(values), draws.totals()
    draws, sizes = draws.trials(order).draws(sizes > 0), sizes[sizes > 0]
    everything, steps = np.ones(len(values), bool), np.ones((2, len(sizes)))
    ranks = np.ceil(sizes / 2), sizes // 2 + 1
    lower, upper = (_reach(draws, everything, steps, rank)[0] for rank in ranks)
    return values[order[lower]], values[order[upper]]


def drawn_eers(positives: Floats, negatives: Floats, draws: SpeakerDraws) -> Floats:
    """``eer`` in each draw that has both classes. ``draws`` lists the positives first."""
    draws, good, bad = _with_both_classes(draws, len(positives))
    # A tied positive comes first. A stable sort is slow, unless it only has to merge two runs.
    order = np.concatenate([np.argsort(positives), np.argsort(negatives) + len(positives)])
    order = order[np.argsort(np.concatenate([positives, negatives])[order], kind="stable")]
    is_positive = order < len(positives)
    # In units of 1 / (good * bad), the gap between the two rates starts at good * bad. To reject a
    # positive narrows it by ``bad``, and to reject a negative by ``good``.
    steps = np.stack([bad, good])
    last, (missed, refused) = _reach(draws.trials(order), is_positive, steps, good * bad)
    gap, hit = good * bad - missed * bad - refused * good, is_positive[last]
    copies = np.ceil(gap / np.where(hit, bad, good) - 0.5)  # of the last trial, to come closest
    return ((missed + copies * hit) / good + 1 - (refused + copies * ~hit) / bad) / 2


def drawn_aucs(positives: Floats, negatives: Floats, draws: SpeakerDraws) -> Floats:
    """``auc`` in each draw that has both classes; for many trials, to first order."""
    draws, good, bad = _with_both_classes(draws, len(positives))
    high, low = np.argsort(positives), np.argsort(negatives)
    ours, theirs = draws.trials(high), draws.trials(low + len(positives))
    positives, negatives = positives[high], negatives[low]
    if len(positives) + len(negatives) <= _MAX_EXACT_AUC_TRIALS:
        below = np.concatenate([np.zeros((1, len(bad))), theirs.weights().cumsum(0)])
        beaten = sum(below[places] for places in _places(negatives, positives)) / 2
        return (ours.weights() * beaten).sum(0) / (good * bad)
    # Each trial's share of the other class that is on its wrong side, as in DeLong's variance.
    above = 1 - np.add(*_places(negatives, positives)) / (2 * len(negatives))
    under = np.add(*_places(positives, negatives)) / (2 * len(positives))
    error, by_class = above.mean(), (ours.totals(above) / good, theirs.totals(under) / bad)
    # The smaller of the AUC and its complement is scaled by each class, so it keeps its sign.
    if error > 0.5:
        return np.minimum(1, (1 - by_class[0]) * (1 - by_class[1]) / (1 - error or 1))
    return np.maximum(0, 1 - by_class[0] * by_class[1] / (error or 1))


def _places(ordered: Floats, scores: Floats) -> tuple[Codes, Codes]:
    return np.searchsorted(ordered, scores, "left"), np.searchsorted(ordered, scores, "right")


def _with_both_classes(draws: SpeakerDraws, positives: int) -> tuple[SpeakerDraws, Floats, Floats]:
    good, bad = (draws.trials(part).totals() for part in np.s_[:positives, positives:])
    usable = good * bad > 0
    return draws.draws(usable), good[usable], bad[usable]


def _reach(
    draws: SpeakerDraws, is_positive: NDArray[np.bool_], steps: Floats, goal: Floats
) -> tuple[Codes, Floats]:
    """Walk the trials until each draw reaches its ``goal``, by bisection.

    ``steps`` is ``(2, draws)``: how far a positive and a negative lead. Gives the trial at which
    each draw arrives, and the ``(2, draws)`` weights of the positives and negatives before it.
    """
    size, count = len(is_positive), len(goal)
    if size * count <= _MAX_LISTED_WEIGHTS:
        weights = draws.weights()
        walked = (weights * np.where(is_positive[:, None], *steps)).cumsum(0)
        is_before = walked < goal
        return is_before.sum(0), np.stack([is_positive, ~is_positive]) @ (weights * is_before)
    middle = size // 2
    half, kinds = draws.trials(np.s_[:middle]), is_positive[:middle]
    passed = np.stack([half.trials(kinds).totals(), half.trials(~kinds).totals()])
    left = goal - (passed * steps).sum(0)
    last, before = np.zeros(count, np.intp), np.zeros((2, count))
    if (near := left <= 0).any():
        last[near], before[:, near] = _reach(half.draws(near), kinds, steps[:, near], goal[near])
    if (far := ~near).any():
        rest = draws.trials(np.s_[middle:]).draws(far)
        found, weights = _reach(rest, is_positive[middle:], steps[:, far], left[far])
        last[far], before[:, far] = middle + found, passed[:, far] + weights
    return last, before
