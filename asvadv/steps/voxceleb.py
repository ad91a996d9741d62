"""From VoxCeleb1, or any folder of speakers, to data dirs with trials."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from asvadv.corpora import SYNTHETIC_MARK, speaker_folders, voxceleb
from asvadv.corpora.trials import (
    by_speaker,
    choose_speakers,
    keep_test_utterances,
    make_trials,
    shuffled,
)
from asvadv.data import DataDir, Trial, Utterance
from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.jobs import Job
from asvadv.files import write_text
from asvadv.steps.preparing import describe_data, with_durations

__all__ = ["ask_for_corpus", "prepare", "synthesize"]

_SYNTHETIC_FOLDER = "VoxCeleb1"


def ask_for_corpus(job: Job) -> None:
    """Say where the corpus is to be had."""
    raise AsvadvError(
        f"get VoxCeleb1 through {voxceleb.HOME_PAGE}, and name its folder, or any folder of "
        "speakers, with --data-root, or as VOXCELEB1 in db.sh"
    )


def synthesize(job: Job, speakers: int, utterances: int, seconds: float, seed: int) -> None:
    """Make a synthetic corpus: ``utterances`` of about ``seconds`` for each speaker."""
    voxceleb.synthesize(job.folder / _SYNTHETIC_FOLDER, speakers, utterances, seconds, seed)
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
) -> None:
    """Write the data dirs ``train``, ``dev`` and ``test``, which share no speaker.

    ``dev`` has ``held_out_speakers``, or a fifth of the speakers if that is fewer. So has
    ``test``, unless a trial list or VoxCeleb's own split names its speakers.
    """
    if trials_per_utterance < 2 or (max_test_seconds or min_seconds) < min_seconds:
        raise AsvadvError("trials_per_utterance must be 2 or more, max_test_seconds min_seconds")
    root = job.data_root() or job.input("corpus") / _SYNTHETIC_FOLDER
    found = DataDir(find_watched(job, root, speaker_depth))
    warnings: list[str] = []
    listed, source = _listed_trials(job, root, trial_list, found, allow_missing, warnings)
    extra = find_watched(job, Path(extra_train_root)) if extra_train_root else []
    own = {utterance.id for utterance in found}
    groups = by_speaker([*found, *(utterance for utterance in extra if utterance.id not in own)])
    count = min(held_out_speakers, max(2, len(groups) // 5))
    test_speakers = _named_test_speakers(root, source, listed, found)
    test_speakers = test_speakers or choose_speakers(by_speaker(found), count, seed)
    rest = {name: group for name, group in groups.items() if name not in test_speakers}
    dev_speakers = choose_speakers(rest, count, seed) if len(rest) >= count + 2 else set()
    train_speakers = shuffled(rest.keys() - dev_speakers, seed)[:max_train_speakers]

    def utterances(speakers: Sequence[str] | set[str]) -> list[Utterance]:
        return [u for name in speakers for u in _thinned(groups[name], max_speaker_utterances)]

    def trials_among(speakers: set[str]) -> list[Trial]:
        return make_trials(utterances(speakers), trials_per_utterance, seed)

    trials = {"dev": trials_among(dev_speakers), "test": listed or trials_among(test_speakers)}
    if not _has_both_kinds(trials["test"]):
        raise AsvadvError(
            f"{root}: trials need two test speakers with two utterances each, and the speakers "
            f"found are {some_of(found.speakers)}; if those are no speakers, set speaker_depth"
        )
    if not dev_speakers:
        warnings.append(
            "Too few speakers are left to train and to set thresholds: name a corpus with "
            "extra_train_root."
        )
    trials = {k: keep_test_utterances(v, max_test_utterances, seed) for k, v in trials.items()}
    everything = {u.id: u for group in groups.values() for u in group}
    sets = {name: _of_trials(kept, everything) for name, kept in trials.items()}
    sets["train"] = utterances(train_speakers)
    sizes = {}
    for name, checked in zip(
        sets, with_durations(job, list(sets.values()), min_seconds), strict=True
    ):
        cut = [_beginning(u, max_test_seconds) for u in checked] if name in trials else checked
        data = DataDir(cut, trials.get(name, ()))
        sizes[name] = _describe(data)
        if len(data):
            data.write(job.folder / name)
    synthetic = (root / SYNTHETIC_MARK).exists()
    description = (
        f"{'SYNTHETIC voices' if synthetic else root.name}"
        f"{f' and, to train, {Path(extra_train_root).name}' if extra_train_root else ''}. "
        f"Training: {sizes['train']}. Development: {sizes['dev']}. Test: {sizes['test']}, "
        f"{f'from {source.name}' if source and listed else 'drawn at random'}"
        f"{f'; utterances in trials are cut to {max_test_seconds:g} s' if max_test_seconds else ''}"
    )
    for warning in warnings:
        job.say(f"Warning: {warning}")
    describe_data(job, description, synthetic, False, warnings)


def find_watched(job: Job, root: Path, speaker_depth: int | None = None) -> list[Utterance]:
    """A folder's utterances; the job runs again when they change."""
    utterances = speaker_folders.find_utterances(root, speaker_depth)
    if not root.absolute().is_relative_to(job.options.exp_dir):
        job.watch(root.absolute())
    return utterances


def _listed_trials(
    job: Job,
    root: Path,
    chosen: str | None,
    data: DataDir,
    allow_missing: bool,
    warnings: list[str],
) -> tuple[list[Trial], Path | None]:
    """The trials of the corpus's list that have their audio, and the list."""
    path = voxceleb.find_list([root], [chosen] if chosen else voxceleb.TRIAL_LISTS)
    if chosen:
        path = (path or Path(chosen)).absolute()
        job.watch(path)
    if path is None:
        return [], None
    trials, notes = voxceleb.read_trials(path)
    warnings += notes
    job.say(f"{path.name} lists {len(trials)} trials")
    missing = {key for trial in trials for key in trial[:2]} - {u.id for u in data}
    kept = [trial for trial in trials if missing.isdisjoint(trial[:2])]
    if missing:
        write_text(job.folder / "missing.txt", "\n".join(sorted(missing)) + "\n")
        note = (
            f"{len(missing)} utterance(s) of {path.name} have no audio, which leaves {len(kept)} "
            f"of {len(trials)} trials: {some_of(sorted(missing))}; {job.name}/missing.txt has all."
        )
        if not allow_missing:
            raise AsvadvError(f'{note} To go on, add --hparams "--allow_missing true".')
        warnings.append(note)
    if not _has_both_kinds(kept):
        warnings.append(
            f"{path.name} leaves no target or no nontarget trial, so new ones are drawn."
        )
        return [], path
    return kept, path


def _named_test_speakers(
    root: Path, source: Path | None, listed: Sequence[Trial], data: DataDir
) -> set[str]:
    metadata = voxceleb.find_list([root, *([source.parent] if source else [])], [voxceleb.METADATA])
    official = voxceleb.read_test_speakers(metadata) if metadata else voxceleb.TEST_SPEAKERS
    in_trials = {data[key].speaker for trial in listed for key in trial[:2]}
    return in_trials | {speaker for speaker in data.speakers if speaker in official}


def _has_both_kinds(trials: Sequence[Trial]) -> bool:
    return len({trial.is_target for trial in trials}) == 2


def _thinned(utterances: list[Utterance], most: int | None) -> list[Utterance]:
    count = min(most or len(utterances), len(utterances))
    return [utterances[number * len(utterances) // count] for number in range(count)]


def _of_trials(trials: Sequence[Trial], utterances: Mapping[str, Utterance]) -> list[Utterance]:
    return [utterances[key] for key in dict.fromkeys(key for trial in trials for key in trial[:2])]


def _beginning(utterance: Utterance, seconds: float | None) -> Utterance:
    if seconds is None or (utterance.duration or 0) <= seconds:
        return utterance
    return replace(utterance, end=seconds, duration=seconds)


def _describe(data: DataDir) -> str:
    if not data.trials:
        return f"{len(data.speakers)} speakers, {len(data)} utterances"
    folders = [
        {os.path.dirname(data[key].audio) for key in trial[:2]}
        for trial in data.trials
        if trial.is_target
    ]
    return (
        f"{len(data.speakers)} speakers, {len(data.trials)} trials ({len(folders)} target, "
        f"{sum(len(pair) == 1 for pair in folders)} of them within one session's folder)"
    )
