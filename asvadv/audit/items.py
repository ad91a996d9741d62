"""What is audited: the utterances or trials of a corpus, with their classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from asvadv.corpora.audio_files import as_id
from asvadv.corpora.corpus import Corpus, open_corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.sampling import in_turn, shuffled
from asvadv.corpora.trials import by_speaker, make_trials
from asvadv.data import DataDir
from asvadv.data.class_list import read_labels
from asvadv.data.labels import CM_CLASSES, NONTARGET, TARGET
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.verification import trial_key
from asvadv.files import PathLike

TASKS = ("sid", "cm", "asv")
Labels = PathLike | Sequence[str] | None

_TRIALS_PER_UTTERANCE = 2


class Item(NamedTuple):
    """An utterance to attack; for a trial, also the utterance or speaker that is enrolled."""

    key: str
    utterance: str
    label: int
    enrol: str | None = None


@dataclass
class Items:
    """``classes`` names each label. ``corpus`` tells how the data was read."""

    corpus: Corpus
    data: DataDir
    listed: list[Item]
    classes: list[str]
    note: str = ""

    def at_most(self, most: int | None, seed: int) -> "Items":
        """A fixed sample that takes the classes in turn."""
        by_key = {item.key: item for item in self.listed}
        groups: dict[int, list[Item]] = {}
        for key in shuffled(by_key, seed):
            groups.setdefault(by_key[key].label, []).append(by_key[key])
        return replace(self, listed=sorted(in_turn(groups.values())[:most]))

    def enrolments(self) -> dict[str, list[str]]:
        """An enrolled speaker is their utterances that no trial tests; all, if none is left."""
        tested, groups = {trial.test for trial in self.data.trials}, by_speaker(self.data)
        ids = {utterance.id for utterance in self.data}
        found = {}
        for name in dict.fromkeys(item.enrol for item in self.listed if item.enrol):
            own = [name] if name in ids else [utterance.id for utterance in groups[name]]
            found[name] = [key for key in own if key not in tested] or own
        return found


def read_items(
    source: PathLike | DataDir, task: str, labels: Labels, reading: Reading, seed: int
) -> Items:
    if labels is not None and task != "sid":
        raise AsvadvError("--labels orders the speakers of --task sid; other tasks take none")
    place = "the data" if isinstance(source, DataDir) else str(source)
    corpus = open_corpus(source, task, reading)
    if task == "sid":
        return _speakers(corpus, labels, place)
    items = _spoofs(corpus) if task == "cm" else _trials(corpus, seed)
    if missing := set(range(2)) - {item.label for item in items.listed}:
        raise AsvadvError(f"{place}: needs both classes, and has no {items.classes[min(missing)]}")
    return items


def _speakers(corpus: Corpus, labels: Labels, place: str) -> Items:
    data = corpus.data
    if labels is None:
        classes = data.speakers
    else:
        classes = read_labels(Path(labels)) if isinstance(labels, str | Path) else list(labels)  # type: ignore[arg-type]
    numbers = {as_id(str(name)): number for number, name in enumerate(classes)}
    if len(numbers) < len(classes):
        raise AsvadvError("the labels name a speaker twice")
    if unknown := [name for name in data.speakers if name not in numbers]:
        raise AsvadvError(
            f"{place}: the model has no class for the speakers {some_of(unknown)}; "
            f"its classes are {some_of(numbers)}"
        )
    return Items(corpus, data, [Item(u.id, u.id, numbers[u.speaker]) for u in data], list(numbers))


def _spoofs(corpus: Corpus) -> Items:
    listed = [Item(u.id, u.id, CM_CLASSES.index(str(u.label))) for u in corpus.data]
    return Items(corpus, corpus.data, listed, list(CM_CLASSES))


def _trials(corpus: Corpus, seed: int) -> Items:
    data, note = corpus.data, ""
    if not data.trials:
        drawn = make_trials(list(data), _TRIALS_PER_UTTERANCE, seed)
        data, note = DataDir(data, drawn, allow_pipes=data.allow_pipes), ", drawn at random"
    listed = [
        Item(trial_key(t), t.test, int(t.is_target), t.enrol) for t in dict.fromkeys(data.trials)
    ]
    if len({item.key for item in listed}) < len(listed):
        raise AsvadvError("trials lists a pair both as target and as nontarget")
    return Items(corpus, data, listed, [f"{NONTARGET} trial", f"{TARGET} trial"], note)
