"""The user's audio as three sets: to train on, to set the threshold on, and to audit."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from asvadv.corpora.sampling import shuffled
from asvadv.corpora.trials import by_speaker, make_trials
from asvadv.data import DataDir, Utterance
from asvadv.data.speakers import known_speakers
from asvadv.errors import AsvadvError, some_of
from asvadv.tasks import Task

_HELD_OUT_SHARE, _MAX_SPEAKERS, _MAX_UTTERANCES = 0.2, 40, 1000
_TRIALS_PER_UTTERANCE = 8
_DRAWS = 20  # of speakers, until every set of a countermeasure has both classes


@dataclass
class Sets:
    """An identifier has no threshold, and so no ``dev``."""

    train: DataDir
    dev: DataDir | None
    test: DataDir
    warnings: list[str] = field(default_factory=list)


def split(task: Task, data: DataDir, dev: DataDir | None, test: DataDir | None, seed: int) -> Sets:
    """Hold out the sets that are not given, and keep those that are given out of training."""
    given = {"dev": dev, "test": test}
    wanted = [name for name in ("test", "dev")[: 1 + task.binary] if given[name] is None]
    others = [utterance for each in given.values() for utterance in each or ()]
    left, warnings = _without(list(data), others, by_name=task.binary)
    drawn = _of_speakers(task, left, len(wanted), seed) if task.binary else None
    if drawn is None and task.reads == "asv":
        raise AsvadvError(
            f"too few speakers to hold any out: a verifier needs {2 * len(wanted)} that have two "
            "recordings each, and one more to train on; or give --dev and --test"
        )
    if drawn is None:
        drawn = _of_utterances(task.class_of, left, len(wanted), seed)
        warnings += [_SAME_SPEAKERS if task.binary else _PERHAPS_SEEN] * bool(wanted)
    if not all(drawn):
        raise AsvadvError("too few recordings to hold any out: give more, or give --test and --dev")
    *held_out, train = drawn
    for name, own in zip(wanted, held_out, strict=True):
        kept = set(shuffled((each.id for each in own), seed)[:_MAX_UTTERANCES])
        own = [each for each in own if each.id in kept]
        trials = make_trials(own, _TRIALS_PER_UTTERANCE, seed) if task.reads == "asv" else ()
        given[name] = DataDir(own, trials, allow_pipes=data.allow_pipes)
    assert given["test"] is not None
    return Sets(DataDir(train, allow_pipes=data.allow_pipes), given["dev"], given["test"], warnings)


_SAME_SPEAKERS = (
    "Recordings were held out, and not speakers, since the data names too few that have both "
    "classes. That flatters the results: give other speakers with --dev and --test."
)
_PERHAPS_SEEN = (
    "The audited recordings were held out of the hardening. If the original model was trained on "
    "them, that flatters both models: give recordings that it never saw with --test."
)


def _without(
    data: list[Utterance], others: Sequence[Utterance], by_name: bool
) -> tuple[list[Utterance], list[str]]:
    def place(utterance: Utterance) -> object:
        return os.path.realpath(utterance.audio), utterance.start, utterance.channel

    places, names = set(map(place, others)), set(known_speakers(others).values()) if by_name else ()
    dropped = {each.id for each in data if place(each) in places or each.speaker in names}
    if len(dropped) == len(data):
        raise AsvadvError("--dev and --test hold all the recordings or speakers of --data")
    note = (
        f"{len(dropped)} recording(s) were left out of training, since they or their speakers are "
        f"in --dev or --test: {some_of(sorted(dropped))}."
    )
    return [each for each in data if each.id not in dropped], [note] * bool(dropped)


def _of_speakers(
    task: Task, data: list[Utterance], sets: int, seed: int
) -> list[list[Utterance]] | None:
    """So many sets of speakers, and then the rest."""
    groups = by_speaker(data)
    able = [name for name in set(known_speakers(data).values()) if len(groups[name]) > 1]
    count = min(_MAX_SPEAKERS, max(2, round(_HELD_OUT_SHARE * len(able))))
    if len(able) < sets * count or len(groups) <= sets * count:
        return None
    for draw in range(_DRAWS):
        order = shuffled(able, seed + draw)
        parts = [order[number * count : (number + 1) * count] for number in range(sets)]
        parts.append(sorted(groups.keys() - set(order[: sets * count])))
        found = [[each for name in part for each in groups[name]] for part in parts]
        if task.reads == "asv" or all(len({*map(task.class_of, own)}) > 1 for own in found):
            return found
    return None


def _of_utterances(
    class_of: Callable[[Utterance], str], data: Iterable[Utterance], sets: int, seed: int
) -> list[list[Utterance]]:
    """The same share of each class; one that is too small to spare any only trains."""
    classes: dict[str, dict[str, Utterance]] = defaultdict(dict)
    for utterance in data:
        classes[class_of(utterance)][utterance.id] = utterance
    found: list[list[Utterance]] = [[] for _ in range(sets + 1)]
    for own in classes.values():
        count = max(1, round(_HELD_OUT_SHARE * len(own))) * (len(own) > sets)
        for place, key in enumerate(shuffled(own, seed)):
            found[min(place // count, sets) if count else sets].append(own[key])
    return found
