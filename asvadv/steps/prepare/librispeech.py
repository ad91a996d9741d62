"""From LibriSpeech's release, or a manifest, to data dirs."""

from itertools import accumulate
from pathlib import Path

from asvadv.corpora import SYNTHETIC_MARK, librispeech
from asvadv.corpora.corpus import is_data_dir
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir
from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.job import Job
from asvadv.files import read_text, write_text
from asvadv.steps.preparing import (
    describe_data,
    open_watched,
    own_voices,
    with_durations,
)

__all__ = ["download", "prepare", "synthesize"]


def download(job: Job, subset: str, mirror: str, md5: str | None = None) -> None:
    """Download a LibriSpeech ``subset`` and unpack it in the download folder, unless it is there.

    ``mirror`` is the URL of the folder that holds the archives, such as OpenSLR's. ``md5`` replaces
    the published checksum.
    """
    root = librispeech.fetch(subset, job.options.download_dir, mirror, md5)
    job.watch(root)
    write_text(job.folder / "root", str(root.absolute()))


def synthesize(job: Job, speakers: int, utterances: int, seconds: float, seed: int) -> None:
    """Write a corpus of synthetic voices in the layout of LibriSpeech.

    Each of the ``speakers`` has so many ``utterances`` of about ``seconds``.
    """
    root = librispeech.synthesize(job.folder, speakers, utterances, seconds, seed)
    write_text(job.folder / "root", str(root.relative_to(job.folder)))
    job.say(
        f"made {speakers} SYNTHETIC voices; they show that the recipe runs, not how speech behaves"
    )


def prepare(
    job: Job,
    subset: str | None,
    test_share: float,
    dev_share: float | None,
    max_speakers: int | None,
    max_test_minutes: float | None,
    min_seconds: float,
    speaker_level: int | None = None,
    audio_root: str | None = None,
    allow_pipes: bool = False,
) -> None:
    """Check LibriSpeech, or other speakers' audio, and write the data dirs ``train`` and ``test``.

    The last ``test_share`` of each speaker's utterances is the test set, of which at most
    ``max_test_minutes`` are kept. For tuning, ``dev_share`` puts that share of the training part in
    its place, and the real test audio is not opened. ``max_speakers`` keeps those with the most
    utterances. Audio under ``min_seconds`` stops the step. ``speaker_level``, ``audio_root`` and
    ``allow_pipes`` are as in ``asvadv audit``.
    """
    root, warnings = job.data_root(), list[str]()
    if root and (speaker_level or root.is_file() or is_data_dir(root)):
        reading = Reading(
            speaker_level=speaker_level, audio_root=audio_root, allow_pipes=allow_pipes
        )
        found = list(own_voices(open_watched(job, root, "sid", reading, warnings).data, warnings))
        name = root.name
    else:
        root, name = _corpus_root(job, subset), ""
        found = librispeech.find_utterances(root)
    chosen = librispeech.keep_speakers(found, max_speakers)
    train, test = librispeech.split(chosen, test_share)
    if dev_share:
        train, test = librispeech.split(train, dev_share)
    speakers, available = len(DataDir(train).speakers), len(DataDir(found).speakers)
    if speakers < 2 or not test:
        raise AsvadvError(
            f"{root}: identification needs two speakers, and one with two utterances; "
            f"found {speakers} speaker(s) and {len(chosen)} utterance(s)"
        )
    train, test = with_durations(job, [train, test], min_seconds, warnings)
    held_out = len(test)
    if max_test_minutes:
        totals = accumulate(utterance.duration or 0 for utterance in test)
        test = test[: max(1, sum(total <= 60 * max_test_minutes for total in totals))]
    DataDir(train).write(job.folder / "train")
    DataDir(test).write(job.folder / "test")

    synthetic = any(root.glob(f"**/{SYNTHETIC_MARK}"))
    subsets = sorted({Path(u.audio).parent.parent.parent.name for u in chosen})
    name = "SYNTHETIC voices" if synthetic else name or f"LibriSpeech {some_of(subsets, 7)}"
    description = (
        f"{name}: {_part(speakers, available)} speakers, {len(train)} training utterances and "
        f"{_part(len(test), held_out)} {'development' if dev_share else 'test'} utterances"
    )
    describe_data(job, description, synthetic, bool(dev_share), warnings)


def _corpus_root(job: Job, subset: str | None) -> Path:
    root = job.data_root()
    if root is None:
        corpus = job.input("corpus")
        return corpus / read_text(corpus / "root")
    if not root.is_dir():
        raise AsvadvError(f"--data-root {root}: no such directory")
    root = librispeech.find_subset(root, subset) if subset else root
    job.watch(root)
    return root


def _part(used: int, available: int) -> str:
    return str(used) if used == available else f"{used} of {available}"
