"""What is audited: the utterances or trials of a data dir or a folder, with their classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from asvadv.corpora.sampling import in_turn, shuffled
from asvadv.corpora.speaker_folders import find_utterances
from asvadv.corpora.trials import by_speaker, make_trials
from asvadv.data import DataDir, Utterance
from asvadv.data.class_list import read_labels
from asvadv.data.labels import CM_CLASSES, NONTARGET, TARGET, label_of
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.verification import trial_key
from asvadv.files import PathLike, walk_visible

TASKS = ("sid", "cm", "asv")
Labels = PathLike | Sequence[str] | None

_TEXT_EXTENSIONS = ("", ".txt", ".csv", ".tsv", ".json", ".md", ".lab", ".db", ".ini")
_TRIALS_PER_UTTERANCE = 2


class Item(NamedTuple):
    """An utterance to attack; for a trial, also the utterance or speaker that is enrolled."""

    key: str
    utterance: str
    label: int
    enrol: str | None = None


@dataclass
class Items:
    """``classes`` names each label."""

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
    source: PathLike | DataDir, task: str, labels: Labels, allow_pipes: bool, seed: int
) -> Items:
    place = "the data" if isinstance(source, DataDir) else str(source)
    data = source if isinstance(source, DataDir) else _read(Path(source), task, allow_pipes)
    if task == "sid":
        return _speakers(data, labels, place)
    if labels is not None:
        raise AsvadvError("--labels orders the speakers of --task sid; other tasks take none")
    items = _spoofs(data, place) if task == "cm" else _trials(data, seed)
    if missing := set(range(2)) - {item.label for item in items.listed}:
        raise AsvadvError(f"{place}: needs both classes, and has no {items.classes[min(missing)]}")
    return items


def passed_over(folder: Path, data: DataDir) -> list[str]:
    """The files in a folder of speakers that are neither text nor among its utterances."""
    if (folder / "wav.scp").exists():
        return []
    root, used = folder.absolute(), {utterance.audio for utterance in data}
    paths = (Path(parent, name) for parent, names in walk_visible(root) for name in names)
    others = (p for p in paths if str(p) not in used and p.suffix.lower() not in _TEXT_EXTENSIONS)
    return [str(path.relative_to(root)) for path in others]


def _read(folder: Path, task: str, allow_pipes: bool) -> DataDir:
    if (folder / "wav.scp").exists() or (folder / "utt2spk").exists():
        return DataDir.read(folder, allow_pipes=allow_pipes)

    def labelled(utterance: Utterance) -> Utterance:
        folders = Path(utterance.audio).relative_to(folder.absolute()).parts[:-1]
        words = (word for word in map(label_of, folders) if word in CM_CLASSES)
        return replace(utterance, label=next(words, None))

    utterances = find_utterances(folder)
    return DataDir(map(labelled, utterances) if task == "cm" else utterances)


def _speakers(data: DataDir, labels: Labels, place: str) -> Items:
    if labels is None:
        classes = data.speakers
    else:
        classes = read_labels(Path(labels)) if isinstance(labels, str | Path) else list(labels)  # type: ignore[arg-type]
    numbers = {str(name): number for number, name in enumerate(classes)}
    if len(numbers) < len(classes):
        raise AsvadvError("the labels name a speaker twice")
    if unknown := [name for name in data.speakers if name not in numbers]:
        raise AsvadvError(
            f"{place}: the model has no class for the speakers {some_of(unknown)}; "
            f"its classes are {some_of(numbers)}"
        )
    return Items(data, [Item(u.id, u.id, numbers[u.speaker]) for u in data], list(numbers))


def _spoofs(data: DataDir, place: str) -> Items:
    listed = []
    for utterance in data:
        label = label_of(utterance.label or "")
        if label not in CM_CLASSES:
            found = f"the label '{utterance.label}'" if utterance.label else "no label"
            raise AsvadvError(
                f"{place}: '{utterance.id}' has {found}; say bonafide or spoof in utt2label, "
                "or by the name of a folder"
            )
        listed.append(Item(utterance.id, utterance.id, CM_CLASSES.index(label)))
    return Items(data, listed, list(CM_CLASSES))


def _trials(data: DataDir, seed: int) -> Items:
    note = ""
    if not data.trials:
        drawn = make_trials(list(data), _TRIALS_PER_UTTERANCE, seed)
        data, note = DataDir(data, drawn, allow_pipes=data.allow_pipes), ", drawn at random"
    listed = [
        Item(trial_key(t), t.test, int(t.is_target), t.enrol) for t in dict.fromkeys(data.trials)
    ]
    if len({item.key for item in listed}) < len(listed):
        raise AsvadvError("trials lists a pair both as target and as nontarget")
    return Items(data, listed, [f"{NONTARGET} trial", f"{TARGET} trial"], note)
