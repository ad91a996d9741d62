"""Telling the speakers that are known from what only stands in for one."""

import re
from collections.abc import Iterable

from asvadv.data.datadir import Utterance
from asvadv.data.labels import label_of

_PLACEHOLDER = re.compile(
    r"[-_?.]*|n/?a|nan|none|null|nil|undefined|dummy|default|anon(ymous)?"
    r"|<?unk(nown)?>?([-_ ]?(speaker|spk))?|(speaker|spk)([-_ ]?unk(nown)?)?",
    re.IGNORECASE,
)


def is_speaker(name: str) -> bool:
    """Whether a name may be a person's, and is neither a placeholder nor a class."""
    return not (_PLACEHOLDER.fullmatch(name) or label_of(name))


def known_speakers(utterances: Iterable[Utterance]) -> dict[str, str]:
    """The speaker of each utterance that has one. In Kaldi, an unknown speaker is the utterance.

    One speaker for all, or another for each utterance, says nothing of who speaks.
    """
    named = {each.id: each.speaker for each in utterances if each.speaker != each.id}
    people = set(filter(is_speaker, set(named.values())))
    named = {key: name for key, name in named.items() if name in people}
    return named if 1 < len(people) < len(named) else {}
