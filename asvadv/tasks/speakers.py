"""Giving examples their speakers, over which the intervals are drawn."""

from collections.abc import Iterable

from asvadv.data import DataDir
from asvadv.data.speakers import is_speaker, known_speakers
from asvadv.threats import Example

# Of the target trials: if more join two speakers, the names are of sessions or of models.
_MAX_SHARE_CONTRADICTED = 0.1


def with_speakers(examples: Iterable[Example], data: DataDir) -> list[Example]:
    """With the speakers that the data knows. A trial may enrol an utterance or a speaker."""
    known, utterances = known_speakers(data), {utterance.id for utterance in data}
    enrolled = {name: name for name in data.speakers if name not in utterances and is_speaker(name)}
    names = enrolled | known
    targets = [(names.get(enrol), known.get(test)) for enrol, test, same in data.trials if same]
    differ = [first != second for first, second in targets if first and second]
    if sum(differ) > _MAX_SHARE_CONTRADICTED * len(differ):
        known, names = {}, enrolled
    return [
        e._replace(speaker=known.get(e.utterance), enrolled_speaker=names.get(e.enrol or ""))
        for e in examples
    ]
