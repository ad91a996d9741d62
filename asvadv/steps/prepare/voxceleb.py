"""From VoxCeleb1, or any folder of speakers or manifest, to data dirs with trials."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from asvadv.corpora import SYNTHETIC_MARK, voxceleb
from asvadv.corpora.audio_index import AudioIndex
from asvadv.corpora.corpus import Corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.sampling import spread
from asvadv.corpora.trial_lists import join_trials
from asvadv.corpora.trials import by_speaker, keep_test_utterances, make_trials, split_speakers
from asvadv.data import DataDir, Trial, Utterance
from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.job import Job
from asvadv.steps.preparing import (
    describe_data,
    note_missing,
    open_watched,
    other_speakers,
    own_voices,
    with_durations,
)

__all__ = ["ask_for_corpus", "prepare", "synthesize"]

SYNTHETIC_FOLDER = "VoxCeleb1"


def ask_for_corpus(job: Job) -> None:
    """Stop with an error that says where to get VoxCeleb1, and how to name its folder."""
    raise AsvadvError(
        f"get VoxCeleb1 through {voxceleb.HOME_PAGE}, and name its folder, or any folder of "
        "speakers, with --data-root, or as VOXCELEB1 in db.sh"
    )


def synthesize(job: Job, speakers: int, utterances: int, seconds: float, seed: int) -> None:
    """Write a corpus of synthetic voices in the layout of VoxCeleb1, with a trial list.

    Each of the ``speakers`` has so many ``utterances`` of about ``seconds``.
    """
    voxceleb.synthesize(job.folder / SYNTHETIC_FOLDER, speakers, utterances, seconds, seed)
    job.say("made SYNTHETIC voices; they show that the recipe runs, not how speech behaves")


def prepare(
    job: Job,
    trial_list: str | None,
    extra_train_root: str | None,
    speaker_depth: int | None,
    held_out_speakers: int,
    trials_per_utterance: int,
    allow_missing: bool,
    max_train_speakers: int | None,
    max_speaker_utterances: int | None,
    max_test_utterances: int | None,
    max_test_seconds: float | None,
    min_seconds: float,
    seed: int,
    audio_root: str | None = None,
    allow_pipes: bool = False,
) -> None:
    """Split VoxCeleb1, or other audio, by speaker into data dirs: ``train``, ``dev`` and ``test``.

    ``dev`` has ``held_out_speakers``, or a fifth of the speakers if that is fewer. So has ``test``,
    unless a trial list or VoxCeleb's own split names its speakers. Where no list gives the trials,
    up to ``trials_per_utterance`` are drawn for each test side. In both sets,
    ``max_test_utterances`` limits the number of test sides, and utterances are cut to
    ``max_test_seconds``.

    ``extra_train_root`` adds training speakers. ``speaker_depth`` is the folder level that names
    the speakers, from 1. Audio under ``min_seconds`` stops the step, as does listed audio that is
    missing without ``allow_missing``.
    """
    counts = {
        "held_out_speakers": held_out_speakers,
        "trials_per_utterance": trials_per_utterance,
        "max_train_speakers": max_train_speakers,
        "max_speaker_utterances": max_speaker_utterances,
        "max_test_utterances": max_test_utterances,
    }
    for name, count in counts.items():
        if count is not None and count < 2:
            raise AsvadvError(f"{name} must be 2 or more, not {count}")
    if seed < 0 or (max_test_seconds is not None and max_test_seconds < min_seconds):
        raise AsvadvError(f"seed must be 0 or more, and max_test_seconds {min_seconds:g} or more")
    root = job.data_root() or job.input("corpus") / SYNTHETIC_FOLDER
    warnings: list[str] = []
    reading = Reading(speaker_level=speaker_depth, audio_root=audio_root, allow_pipes=allow_pipes)
    opened = open_watched(job, root, "sid", reading, warnings)
    found = own_voices(opened.data, warnings)
    opened = replace(opened, data=found)
    listed = _listed_trials(job, root, trial_list, opened, allow_missing, warnings)
    extra = []
    if extra_train_root:
        extra = other_speakers(job, Path(extra_train_root), set(found.speakers), warnings)
    own, others = by_speaker(found), by_speaker(extra)
    groups = own | others
    split = split_speakers(own, others, listed.speakers, held_out_speakers, seed)
    if not split.test:
        raise AsvadvError(
            f"{root}: trials need two speakers with two utterances each, and the speakers found "
            f"are {some_of(found.speakers)}; if those are no speakers, pass --speaker-level"
        )
    if not split.dev:
        warnings.append(
            f"Too few speakers ({some_of(found.speakers)}) to train and to set thresholds: name "
            "more with extra_train_root or, if those are no speakers, set speaker_depth."
        )
    elif split.dev.isdisjoint(found.speakers):
        warnings.append("The development speakers, and so the thresholds, are extra_train_root's.")

    def utterances(speakers: Iterable[str]) -> list[Utterance]:
        return [u for name in speakers for u in spread(groups[name], max_speaker_utterances)]

    trials = {
        "dev": make_trials(utterances(split.dev), trials_per_utterance, seed),
        "test": listed.trials or make_trials(utterances(split.test), trials_per_utterance, seed),
    }
    trials = {k: keep_test_utterances(v, max_test_utterances, seed) for k, v in trials.items()}
    everything = {u.id: u for group in groups.values() for u in group}
    sets = {name: _of_trials(kept, everything) for name, kept in trials.items()}
    sets["train"] = utterances(split.train[:max_train_speakers])
    sizes = _write_sets(job, sets, trials, min_seconds, max_test_seconds, warnings)

    synthetic = (root / SYNTHETIC_MARK).exists()
    corpus = "SYNTHETIC voices" if synthetic else root.name
    corpus += f" and, to train, {Path(extra_train_root).name}" if extra_train_root else ""
    description = (
        f"{corpus}. Training: {sizes['train']}. Development: {sizes['dev']}. "
        f"Test: {sizes['test']}, {listed.origin}"
    )
    if max_test_seconds:
        description += f"; utterances in trials are cut to {max_test_seconds:g} s"
    describe_data(job, description, synthetic, False, warnings)


class _Listed(NamedTuple):
    """What the corpus's own lists say of the test: trials that have audio, and speakers."""

    trials: list[Trial]
    speakers: set[str]
    origin: str = "drawn at random"


def _listed_trials(
    job: Job, root: Path, chosen: str | None, corpus: Corpus, allowed: bool, warnings: list[str]
) -> _Listed:
    data, folder = corpus.data, root if root.is_dir() else root.parent
    # A list that merely lies beside a manifest is likely another manifest's.
    names = [chosen] if chosen else voxceleb.TRIAL_LISTS
    path = voxceleb.find_list([folder if chosen else root], names)
    if not chosen and data.trials:
        path = root / "trials"
    if chosen:
        path = (path or Path(chosen)).absolute()
    if path and (chosen or not path.is_relative_to(job.options.exp_dir)):
        job.watch(path)
    metadata = voxceleb.find_list([root, *([path.parent] if path else [])], [voxceleb.METADATA])
    official = voxceleb.read_test_speakers(metadata) if metadata else voxceleb.TEST_SPEAKERS
    speakers = {speaker for speaker in data.speakers if speaker in official}
    if path is None:
        if corpus.unread_lists:
            job.say(
                f"Warning: {some_of(map(str, corpus.unread_lists))} was not read, and trials are "
                "drawn at random; to use a list, pass --trials"
            )
        return _Listed([], speakers)
    trials, notes = voxceleb.read_trials(path)
    warnings += notes
    job.say(f"{path.name} lists {len(trials)} trials")
    kept, _, ids, missing = join_trials(path, trials, AudioIndex(data, corpus.aliases))
    if chosen and not ids:
        raise AsvadvError(
            f"{path}: names no file under {root}; it begins with '{trials[0].enrol}', and an "
            f"utterance there is '{next(iter(data)).id}'"
        )
    speakers |= {data[key].speaker for key in ids.values()}
    if missing:
        note = f"{len(missing)} utterance(s) of {path.name} have no audio, which leaves {len(kept)}"
        note += f" of {len(trials)} trials"
        warnings.append(note_missing(job, missing, note, allowed, "missing.txt"))
    if len({trial.is_target for trial in kept}) < 2:
        warnings.append(f"{path.name} leaves no target or no nontarget trial: new ones are drawn.")
        return _Listed([], speakers)
    return _Listed(kept, speakers, f"from {path.name}")


def _write_sets(
    job: Job,
    sets: Mapping[str, list[Utterance]],
    trials: Mapping[str, list[Trial]],
    min_seconds: float,
    max_test_seconds: float | None,
    warnings: list[str],
) -> dict[str, str]:
    """Write those that are not empty. Returns a description of each."""
    sizes, checked = {}, with_durations(job, list(sets.values()), min_seconds, warnings)
    for name, whole in zip(sets, checked, strict=True):
        cut = [_beginning(u, max_test_seconds) for u in whole] if name in trials else whole
        data = DataDir(cut, trials.get(name, ()))
        sizes[name] = _describe(data)
        if len(data):
            data.write(job.folder / name)
    return sizes


def _of_trials(trials: Sequence[Trial], utterances: Mapping[str, Utterance]) -> list[Utterance]:
    return [utterances[key] for key in dict.fromkeys(key for trial in trials for key in trial[:2])]


def _beginning(utterance: Utterance, seconds: float | None) -> Utterance:
    if seconds is None or (utterance.duration or 0) <= seconds:
        return utterance
    return replace(utterance, end=utterance.start + seconds, duration=seconds)


def _describe(data: DataDir) -> str:
    if not data.trials:
        return f"{len(data.speakers)} speakers, {len(data)} utterances"
    targets = (trial[:2] for trial in data.trials if trial.is_target)
    folders = [{os.path.dirname(data[key].audio) for key in pair} for pair in targets]
    return (
        f"{len(data.speakers)} speakers, {len(data.trials)} trials ({len(folders)} target, "
        f"{sum(len(pair) == 1 for pair in folders)} of them within one session's folder)"
    )
