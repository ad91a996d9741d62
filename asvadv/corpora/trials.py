"""Speaker-disjoint splits, and trials among the speakers that were held out."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from asvadv.data import Trial, Utterance


def shuffled(names: Iterable[str], seed: int) -> list[str]:
    """In an order that the seed fixes, and that more names would not change."""
    return sorted(names, key=lambda name: (zlib.crc32(f"{seed} {name}".encode()), name))


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    groups = defaultdict(list)
    for utterance in sorted(utterances, key=lambda utterance: utterance.id):
        groups[utterance.speaker].append(utterance)
    return dict(groups)


def choose_speakers(groups: dict[str, list[Utterance]], count: int, seed: int) -> set[str]:
    """Speakers with two utterances or more; none, unless there are two such speakers."""
    chosen = shuffled((name for name, group in groups.items() if len(group) > 1), seed)[:count]
    return set(chosen) if len(chosen) > 1 else set()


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
    return [kind[number * len(kind) // count] for kind in kinds for number in range(count)]
