"""The audio behind an audit's figures: a Kaldi data dir for each budget, and pairs to listen to."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from asvadv.audit.budgets import Level
from asvadv.audit.subject import Reader
from asvadv.data import DataDir, Trial, Utterance, write_audio
from asvadv.evaluation.findings import Finding
from asvadv.evaluation.outcomes import WORST_CASE
from asvadv.files import file_name, write_text


class Evidence:
    """Each sample's worst audio, which is the clean audio if no attack made it worse."""

    def __init__(self, out: Path, reader: Reader, task: str) -> None:
        self._out, self._reader, self._task = out.absolute(), reader, task
        self._items = {item.key: item for item in reader.items.listed}

    def folder(self, level: Level) -> Path:
        return self._out / "adversarial" / level.folder_name

    def path(self, level: Level, key: str) -> Path:
        return self.folder(level) / "wav" / f"{file_name(key)}.wav"

    def save(self, level: Level, key: str, wavs: Tensor) -> None:
        write_audio(self.path(level, key), wavs[0].cpu().numpy())

    def finish(self, level: Level) -> None:
        """Write the tables. A trial has its own copy of its test side; enrolments stay clean."""
        items, utterances, trials = self._reader.items, [], []
        for key, item in self._items.items():
            speaker = items.data[item.utterance].speaker + ("~attacked" if item.enrol else "")
            label = items.classes[item.label] if self._task == "cm" else None
            utterances.append(Utterance(key, speaker, str(self.path(level, key)), label=label))
            trials += [Trial(item.enrol, key, bool(item.label))] if item.enrol else []
        for key in {key for keys in items.enrolments().values() for key in keys}:
            self.save(level, key, self._reader.wavs(key))
            utterances.append(Utterance(key, items.data[key].speaker, str(self.path(level, key))))
        if self._task == "sid":
            write_text(self.folder(level) / "labels.txt", "\n".join(items.classes) + "\n")
        DataDir(utterances, trials).write(self.folder(level))

    def examples(self, system: str, level: Level, found: Sequence[Finding]) -> list[dict[str, Any]]:
        """The shortest sample that an attack turned; an acceptance, if there is one."""
        fallen = [each for each in found if each.right and each.fooled]
        if not fallen:
            return []
        sizes = {each.key: self.path(level, each.key).stat().st_size for each in fallen}
        chosen = min(fallen, key=lambda f: (self._task != "sid" and f.label, sizes[f.key], f.key))
        items, item = self._reader.items, self._items[chosen.key]
        clean = self._out / "examples" / f"{level.folder_name}.clean.wav"
        write_audio(clean, self._reader.wavs(item.utterance)[0].cpu().numpy())
        names = dict(enumerate(items.classes))
        example = {
            "system": system,
            "utterance": item.key,
            "speaker": items.data[item.utterance].speaker,
            "attack": chosen.fell_to or WORST_CASE,
            "eps": float(f"{level.limit.eps:.6g}"),
            "snr_db": chosen.snr_db and round(chosen.snr_db, 1),
            "clean_audio": clean.relative_to(self._out).as_posix(),
            "adversarial_audio": self.path(level, item.key).relative_to(self._out).as_posix(),
            "clean_answer": names.get(chosen.clean_answer),
            "adversarial_answer": names.get(chosen.answer, f"class {chosen.answer}"),
        }
        return [example if self._task == "sid" else example | {"truth": names[item.label]}]
