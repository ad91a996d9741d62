"""From AVspoof's or BTAS 2016's lists, or other labelled audio, to data dirs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from asvadv.corpora import SYNTHETIC_MARK, avspoof, librispeech
from asvadv.corpora.asvspoof2019 import count_classes, hold_out_speakers, keep_at_most
from asvadv.corpora.audio_files import path_parts, shared_folders
from asvadv.corpora.avspoof import PARTS, Entry, Release
from asvadv.corpora.corpus import is_data_dir
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir, Utterance
from asvadv.data.labels import BONAFIDE
from asvadv.data.tables import read_table, write_table
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.steps.preparing import describe_data, note_missing, open_labelled, with_durations

__all__ = ["ask_for_corpus", "prepare", "synthesize"]

# The data dir of every genuine utterance that the sets hold, or that their spoofs were made from.
GENUINE = "genuine"
# A data dir whose recordings are the videos, and whose segments are the utterances.
ALIGNED = "aligned"
# A table of the genuine utterance whose video each one shows, where the names do not tell.
SOURCES = "utt2source"
_SYNTHETIC_FOLDER = "AVspoof"


def ask_for_corpus(job: Job) -> None:
    """Stop with an error that says where to get AVspoof or BTAS 2016, and how to name its path."""
    raise AsvadvError(
        f"get AVspoof or BTAS 2016 through {avspoof.HOME_PAGE}, and name its folder with "
        "--data-root, or as BTAS in db.sh"
    )


def synthesize(
    job: Job,
    speakers: int,
    sentences: int,
    seconds: float,
    lag_frames: float,
    transcribed: int,
    seed: int,
) -> None:
    """Write a synthetic corpus in the layout of AVspoof, with spoofs and talking-face videos.

    Each partition has so many ``speakers``, who each say so many ``sentences`` of about
    ``seconds``. The mouths move ``lag_frames`` video frames after the sound. It also writes
    ``transcribed`` utterances in LibriSpeech's layout, on which to train a speech recogniser.
    """
    from asvadv.corpora import synthetic_avspoof  # SciPy is slow to import

    if speakers < 2 or sentences < 3:
        raise AsvadvError("the synthetic corpus needs 2 speakers and 3 sentences, or more")
    folder = job.folder / _SYNTHETIC_FOLDER
    synthetic_avspoof.synthesize(folder, speakers, sentences, seconds, lag_frames, seed)
    librispeech.synthesize(job.folder, transcribed // 2, 2, seconds, seed + 1)
    job.say(f"made SYNTHETIC voices and faces, whose mouths lag by {lag_frames:g} frame(s)")


def prepare(
    job: Job,
    list_dir: str | None,
    allow_missing: bool,
    max_utterances: int | None,
    min_seconds: float,
    protocol: str | None = None,
    audio_root: str | None = None,
    allow_pipes: bool = False,
) -> None:
    """Check AVspoof or BTAS 2016, and write the Kaldi data dirs ``train``, ``dev`` and ``test``.

    Each has at most ``max_utterances``. A fourth, ``genuine``, has their genuine utterances and
    those that their spoofs were made from. ``list_dir`` holds the corpus's lists, if they lie
    elsewhere. Other labelled audio (a manifest, a data dir, or a folder with a ``protocol``) is
    split into thirds by speaker. Audio under ``min_seconds`` stops the step, as does missing audio
    without ``allow_missing``.
    """
    if max_utterances is not None and max_utterances < 2:
        raise AsvadvError(f"max_utterances must be 2 or more, not {max_utterances}")
    root, warnings = corpus_root(job), list[str]()
    if protocol or root.is_file() or is_data_dir(root):
        reading = Reading(
            protocol=protocol, audio_root=audio_root, allow_pipes=allow_pipes, key_options=()
        )
        present = _split_by_speaker(job, root, reading, allow_missing, warnings)
    else:
        root, present = _read_release(job, root, list_dir, allow_missing, warnings)
    entries = {entry.utterance.id: entry for part in present.values() for entry in part}
    attacks = {key: entry.attack for key, entry in entries.items()}
    sets, sizes = {}, []
    for part, found in present.items():
        sets[part] = keep_at_most([entry.utterance for entry in found], attacks, max_utterances)
        counts = count_classes(sets[part])
        sizes.append("{} {}/{}".format(part, *counts))
        if not all(counts):
            raise AsvadvError(f"{root}: a class has no audio: {sizes[-1]} genuine/spoof")
    sets[GENUINE] = _sources([u for part in sets.values() for u in part], entries)
    checked = with_durations(job, [*sets.values()], min_seconds, warnings)
    for name, utterances in zip(sets, checked, strict=True):
        write_table(job.folder / name / "utt2attack", {u.id: attacks[u.id] for u in utterances})
        write_table(job.folder / name / "utt2stem", {u.id: entries[u.id].stem for u in utterances})
        DataDir(utterances).write(job.folder / name)
    synthetic = (root / SYNTHETIC_MARK).exists()
    corpus = "SYNTHETIC voices and faces" if synthetic else root.name
    describe_data(job, f"{corpus}; genuine/spoof: {', '.join(sizes)}", synthetic, False, warnings)


def corpus_root(job: Job) -> Path:
    return job.data_root() or job.input("corpus") / _SYNTHETIC_FOLDER


def utterance_table(job: Job, part: str, name: str) -> dict[str, str]:
    """``utt2attack`` or ``utt2stem`` of a prepared set."""
    return {key: line.rest for key, line in read_table(job.input("data") / part / name).items()}


def _read_release(
    job: Job, root: Path, list_dir: str | None, allow_missing: bool, warnings: list[str]
) -> tuple[Path, dict[str, list[Entry]]]:
    release = Release.find(root, Path(list_dir).absolute() if list_dir else None)
    # Not the whole corpus: a video that comes later must not retrain the audio systems.
    for name in "genuine", "attacks", *PARTS:
        job.watch(release.root / name)
    listed = {part: release.read(part) for part in PARTS}
    for path in release.lists_read:
        job.watch(path)
    return release.root, _with_audio(job, release.root, listed, allow_missing, warnings)


def _split_by_speaker(
    job: Job, root: Path, reading: Reading, allow_missing: bool, warnings: list[str]
) -> dict[str, list[Entry]]:
    """A third of the speakers for each set, about as in AVspoof."""
    corpus = open_labelled(job, root, reading, "corpus", allow_missing, warnings)
    rest, test = hold_out_speakers(list(corpus.data), 1 / 3)
    train, dev = hold_out_speakers(rest, 1 / 2)
    paths = {u.id: path_parts(u.audio) for u in corpus.data}
    shared = len(shared_folders(paths.values()))
    return {
        part: [Entry(u, "/".join(paths[u.id][shared:]), corpus.attacks[u.id]) for u in utterances]
        for part, utterances in zip(PARTS, (train, dev, test), strict=True)
    }


def _with_audio(
    job: Job, root: Path, listed: dict[str, list[Entry]], allow_missing: bool, warnings: list[str]
) -> dict[str, list[Entry]]:
    present, missing = {}, []
    for part, entries in listed.items():
        counts = count_classes(entry.utterance for entry in entries)
        job.say("the {} lists name {}/{} genuine/spoof".format(part, *counts))
        there = [Path(entry.utterance.audio).is_file() for entry in entries]
        present[part] = [entry for entry, found in zip(entries, there, strict=True) if found]
        missing += [e.utterance.audio for e, found in zip(entries, there, strict=True) if not found]
    if missing:
        note = f"{len(missing)} listed files are absent from {root.name}"
        warnings.append(note_missing(job, missing, note, allow_missing, "missing.txt"))
    return present


def _sources(utterances: Sequence[Utterance], entries: Mapping[str, Entry]) -> list[Utterance]:
    wanted = {avspoof.source_of(entries[utterance.id].stem) for utterance in utterances}
    own = {utterance.id for utterance in utterances}
    return [
        entry.utterance
        for key, entry in entries.items()
        if entry.utterance.label == BONAFIDE and (key in own or entry.stem in wanted)
    ]
