"""Adversarial audio, kept as Kaldi data dirs and as pairs to listen to."""

from pathlib import Path
from typing import Any

from torch import Tensor

from asvadv.data import DataDir, Trial, Utterance, write_audio
from asvadv.data.labels import BONAFIDE, SPOOF
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome
from asvadv.files import file_name


def audio_file(folder: Path, key: str) -> Path:
    return (folder / "wav" / f"{file_name(key)}.wav").absolute()


def save_audio(path: Path, wavs: Tensor) -> None:
    write_audio(path, wavs[0].cpu().numpy())


def write_tables(folder: Path, examples: ExampleSet, binary: bool) -> None:
    """Make a data dir of a folder that has every example's ``audio_file``.

    A trial has its own copy of its test side, and enrolments stay clean.
    """
    data, utterances, trials = examples.data, [], []
    genuine = BONAFIDE if any(each.is_spoof for each in examples.examples) else None
    for key, utterance, label, enrol, *_, is_spoof in examples.examples:
        speaker = data[utterance].speaker + ("~attacked" if enrol else "")
        named = None if enrol else examples.classes[label] if binary else data[utterance].label
        named = SPOOF if is_spoof else named or genuine
        duration = None if examples.max_seconds else data[utterance].duration
        utterances.append(Utterance(key, speaker, str(audio_file(folder, key)), duration, named))
        trials += [Trial(enrol, key, bool(label))] if enrol else []
    for key in {key for trial in trials for key in examples.enrolled(trial.enrol)}:
        save_audio(audio_file(folder, key), examples.read(key, enrolling=True)["audio"])
        file = str(audio_file(folder, key))
        utterances.append(Utterance(key, data[key].speaker, file, label=genuine))
    DataDir(utterances, trials).write(folder)


def listening_example(
    outcome: Outcome, examples: ExampleSet, root: Path, clean: Path, adversarial: Path, binary: bool
) -> dict[str, Any]:
    """Save the clean audio, and describe the pair for the report in the folder ``root``."""
    example = next(each for each in examples.examples if each.key == outcome.key)
    save_audio(clean, examples.read(example.utterance)["audio"])
    names: dict[Any, str] = dict(enumerate(examples.classes))
    return {
        "system": outcome.setting.system,
        "utterance": outcome.key,
        "speaker": examples.data[example.utterance].speaker,
        "attack": outcome.fell_to or outcome.setting.attack,
        "eps": outcome.setting.eps,
        "snr_db": outcome.snr_db and round(outcome.snr_db, 1),
        "clean_audio": clean.absolute().relative_to(root.absolute()).as_posix(),
        "adversarial_audio": adversarial.absolute().relative_to(root.absolute()).as_posix(),
        "clean_answer": names.get(outcome.clean_answer),
        "adversarial_answer": names.get(outcome.answer, f"class {outcome.answer}"),
        **({"truth": SPOOF if example.is_spoof else names[example.label]} if binary else {}),
    }
