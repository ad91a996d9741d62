"""Speaker-disjoint splits, and trials among the speakers that were held out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from asvadv.corpora.sampling import shuffled, spread
from asvadv.data import Trial, Utterance

Groups = dict[str, list[Utterance]]


def by_speaker(utterances: Iterable[Utterance]) -> Groups:
    groups = defaultdict(list)
    for utterance in sorted(utterances, key=lambda utterance: utterance.id):
        groups[utterance.speaker].append(utterance)
    return dict(groups)


class Split(NamedTuple):
    """Speakers. ``train`` is in a shuffled order, so that its beginning is a fair sample."""

    train: list[str]
    dev: set[str]
    test: set[str]


def split_speakers(
    own: Groups, extra: Groups, named_for_test: set[str], most: int, seed: int
) -> Split:
    """Hold out a fifth of the ``own`` speakers, ``most`` at most, for dev and as many for test.

    Speakers that are named for the test are it. ``extra`` ones train, and serve as dev only
    where too few of the own are left. A set that cannot have two speakers is empty.
    """

    def choose(groups: Groups, taken: set[str], spare: int) -> set[str]:
        count = min(most, max(2, len(groups) // 5))
        free = groups.keys() - taken
        chosen = shuffled((name for name in free if len(groups[name]) > 1), seed)[:count]
        return set(chosen) if len(chosen) > 1 and len(free) >= len(chosen) + spare else set()

    test = named_for_test
    if len(test) < 2 or all(len(own[name]) < 2 for name in test):
        drawn = choose(own, set(), 0)
        test = test | drawn if drawn else set()
    dev = choose(own, test, 0 if len(extra) > 1 else 2) or choose(extra, set(), 2)
    return Split(shuffled((own.keys() | extra.keys()) - test - dev, seed), dev, test)


def make_trials(utterances: Sequence[Utterance], per_utterance: int, seed: int) -> list[Trial]:
    """For each utterance as the test side, so many trials at most, half of them targets.

    Enrolments are drawn at random, and no pair comes twice in either order.
    """
    random = np.random.default_rng(seed)
    groups = by_speaker(utterances)
    ordered = [utterance for group in groups.values() for utterance in group]
    trials, seen, start = [], set(), 0
    for group in groups.values():
        for test in group:
            own = [u for u in group if u is not test and (test.id, u.id) not in seen]
            count = min(per_utterance // 2, len(own), len(ordered) - len(group))
            targets = [own[n] for n in random.choice(len(own), count, replace=False)]
            # Places are drawn among the others, and step over this speaker's own run.
            places = random.choice(len(ordered) - len(group), count, replace=False)
            others = [ordered[n + len(group) * (n >= start)] for n in places]
            for enrol in targets + others:
                if (test.id, enrol.id) not in seen:
                    seen.add((enrol.id, test.id))
                    trials.append(Trial(enrol.id, test.id, enrol.speaker == test.speaker))
        start += len(group)
    return trials


def keep_test_utterances(trials: Sequence[Trial], most: int | None, seed: int) -> list[Trial]:
    """The trials of a fixed sample of test sides."""
    kept = set(shuffled({trial.test for trial in trials}, seed)[:most])
    return [trial for trial in trials if trial.test in kept]


def balanced_sample(trials: Sequence[Trial], most: int | None) -> list[Trial]:
    """At most so many trials, half of each kind, spread evenly over the list."""
    if most is None:
        return list(trials)
    kinds = [[trial for trial in trials if trial.is_target == kind] for kind in (True, False)]
    count = min(max(1, most // 2), *map(len, kinds))
    return [trial for kind in kinds for trial in spread(kind, count)]
