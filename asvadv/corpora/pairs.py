"""Who impersonates whom: the negative pairs of Ramesh 2022, section 5.3."""

from collections.abc import Callable, Mapping
from os.path import dirname
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asvadv.corpora.sampling import seed_for, shuffled
from asvadv.corpora.trials import by_speaker
from asvadv.data import DataDir
from asvadv.files import read_json, write_json

_FILE, _FORMAT = "pairs.json", 1
_MOST_TRIES = 50


class Pair(NamedTuple):
    """The attacker's utterance, the victim's enrolment, and another utterance of the victim."""

    candidate: str
    template: str
    reference: str


Sets = list[list[Pair]]


def draw_sets(
    data: DataDir, rejected: Callable[[str, str], bool], sets: int, most: int, seed: int
) -> Sets:
    """Each utterance is a candidate once at most, against a template that has it ``rejected``."""
    groups = by_speaker(data)
    victims = [utterance for utterance in data if len(groups[utterance.speaker]) > 1]
    pairs: list[Pair] = []
    for key in shuffled((utterance.id for utterance in data), seed):
        random = np.random.default_rng(seed_for(seed, key))
        drawn = (victims[n] for n in random.permutation(len(victims))[:_MOST_TRIES])
        others = (u for u in drawn if u.speaker != data[key].speaker)
        if template := next((u for u in others if rejected(key, u.id)), None):
            own = [u for u in groups[template.speaker] if u is not template]
            # One of the template's own session would be nearly the template.
            pool = [u for u in own if dirname(u.audio) != dirname(template.audio)] or own
            pairs.append(Pair(key, template.id, pool[random.integers(len(pool))].id))
        if len(pairs) == sets * most:
            break
    return [pairs[number::sets] for number in range(min(sets, len(pairs)))]


def write_pairs(folder: Path, parts: Mapping[str, Sets]) -> None:
    write_json(folder / _FILE, {"format": _FORMAT, **parts})


def read_pairs(folder: Path, part: str) -> Sets:
    return [[Pair(*pair) for pair in each] for each in read_json(folder / _FILE, _FORMAT)[part]]
