"""The ``trials`` of a data dir, in Kaldi's order of fields or in VoxCeleb's."""

import re
from collections.abc import Mapping, Set
from functools import cache
from pathlib import Path
from typing import NamedTuple

from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.cells import flag_of, sample
from asvadv.data.labels import NONTARGET, TARGET, label_of
from asvadv.data.tables import Line, read_lines
from asvadv.errors import AsvadvError, some_of

_KINDS = {TARGET: True, NONTARGET: False, "1": True, "0": False}
_EXTENSION = re.compile(f"({'|'.join(map(re.escape, AUDIO_EXTENSIONS))})$", re.IGNORECASE)


class Trial(NamedTuple):
    """A verification trial: ``enrol`` is an utterance or a speaker, ``test`` an utterance.

    Example
    -------
    >>> Trial("ann-1", "bob-1", is_target=False).test
    'bob-1'
    """

    enrol: str
    test: str
    is_target: bool


def read_trials(path: Path, utterances: Mapping[str, object], speakers: Set[str]) -> list[Trial]:
    """VoxCeleb's ``id1/clip/1.wav`` also names the ``id1-clip-1`` that Kaldi's recipe makes."""

    @cache
    def by_plain_id() -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for key in utterances:
            found.setdefault(_plain(key), []).append(key)
        return found

    def named(name: str) -> list[str]:
        return [name] if name in utterances else by_plain_id().get(_plain(name), [])

    def utterance(line: Line, name: str, otherwise: str) -> str:
        keys = named(name)
        if len(keys) > 1:
            raise line.error(f"'{name}' may be any of {some_of(keys)}; give the id in full")
        if not keys:
            raise line.error(f"'{name}' is {otherwise} in utt2spk")
        return keys[0]

    lines = read_lines(path, lambda line: any(map(named, (line.key, *line.rest.split()))))
    if not lines:
        raise AsvadvError(f"{path}: lists no trials; remove the file if there are none")
    ends = [(line.key, *line.rest.split()) for line in sample(lines)]
    first, last = (sum(_kind(fields[end]) is not None for fields in ends) for end in (0, -1))
    trials = []
    for line in lines:
        if first <= last:
            enrol, (test, kind) = line.key, line.fields("test id", "target|nontarget")
        elif len(pair := line.rest.split()) == 2:
            kind, (enrol, test) = line.key, pair
        else:
            raise line.error(
                f"expected '<1|0> <id> <test id>', but the line has {len(pair) + 1} field(s)"
            )
        if (is_target := _kind(kind)) is None:
            raise line.error(f"'{kind}' is neither 'target' nor 'nontarget'")
        if enrol not in speakers:
            enrol = utterance(line, enrol, "neither an utterance nor a speaker")
        trials.append(Trial(enrol, utterance(line, test, "not an utterance"), is_target))
    return trials


def _kind(word: str) -> bool | None:
    return _KINDS.get(label_of(word) or flag_of(word) or "")


def _plain(name: str) -> str:
    return _EXTENSION.sub("", name).replace("/", "-").replace("\\", "-")
