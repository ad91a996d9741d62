"""LibriSpeech (Panayotov, Chen, Povey and Khudanpur, 2015) for speaker identification."""

import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile

from asvadv.corpora import SYNTHETIC_MARK
from asvadv.corpora.download import download, extract
from asvadv.corpora.sampling import check_share, in_turn
from asvadv.data import SAMPLE_RATE, Utterance
from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.tables import read_lines
from asvadv.errors import AsvadvError, some_of, suggest
from asvadv.files import replacing, walk_visible

_MD5 = {
    "dev-clean": "42e2234ba48799c1f50f24a7926300a1",
    "dev-other": "c8d0bcc9cca99d4f8b62fcc847357931",
    "test-clean": "32fa31d27d2e1cad72775fee3f4849a9",
    "test-other": "fb5a50374b501bb3bac4815ee91d3135",
    "train-clean-100": "2a93770f6d5c6c964bc36631d331a522",
    "train-clean-360": "c0e676e450a7ff2f54aeade5171606fa",
    "train-other-500": "d1a0fd59409feb2c614ce4d30c387708",
}
_FILE_NAME = re.compile(r"(?P<id>(?P<speaker>\d+)-\d+-\d+)")


def fetch(subset: str, folder: Path, mirror: str, md5: str | None = None) -> Path:
    """Download and unpack a subset under ``folder``, unless it is there. Returns its folder."""
    if md5 is None and subset not in _MD5:
        raise AsvadvError(f"LibriSpeech has no subset '{subset}'; {suggest(subset, _MD5)}")
    target = folder / "LibriSpeech" / subset
    if not target.is_dir():
        archive = folder / f"{subset}.tar.gz"
        download(f"{mirror.rstrip('/')}/{archive.name}", archive, md5 or _MD5[subset])
        with tempfile.TemporaryDirectory(dir=folder, prefix=".unpacking") as staging:
            extract(archive, Path(staging))
            unpacked = Path(staging, "LibriSpeech", subset)
            if not unpacked.is_dir():
                raise AsvadvError(f"{archive}: holds no LibriSpeech/{subset}")
            target.parent.mkdir(exist_ok=True)
            for entry in sorted(unpacked.parent.iterdir(), key=Path.is_dir):
                entry.replace(target.parent / entry.name)
    return target


def synthesize(folder: Path, speakers: int, utterances: int, seconds: float, seed: int) -> Path:
    """Write synthetic voices in the release's layout. Returns the subset's folder."""
    from asvadv.corpora.voices import make_voices  # SciPy is slow to import

    random = np.random.default_rng(seed)
    target = folder / "LibriSpeech" / "synthetic"
    with replacing(target) as subset:
        for speaker, voice in enumerate(make_voices(speakers, random), start=9001):
            for index in range(utterances):
                number, chapter = divmod(index, 2)
                path = subset / f"{speaker}/{chapter}/{speaker}-{chapter}-{number:04d}.flac"
                path.parent.mkdir(parents=True, exist_ok=True)
                speech, words = voice.utter(seconds * random.uniform(0.8, 1.2), random)
                soundfile.write(path, speech, SAMPLE_RATE, subtype="PCM_16")
                with _transcript_file(path).open("a") as file:
                    file.write(f"{path.stem} {words}\n")
        (subset / SYNTHETIC_MARK).write_text("Synthetic voices made by asvadv, not LibriSpeech.\n")
    return target


def find_subset(root: Path, subset: str) -> Path:
    """``subset`` under a corpus root; a root that is itself some subset is taken as it is."""
    for folder in (root / subset, root / "LibriSpeech" / subset):
        if folder.is_dir():
            return folder
    if any(entry.name.isdigit() for entry in root.iterdir()):
        return root
    raise AsvadvError(f"{root}: has no folder '{subset}'; point --data-root at the subset to use")


def find_utterances(root: Path) -> list[Utterance]:
    """Every ``<speaker>-<chapter>-<number>.flac`` under the corpus or one of its subsets."""
    found: dict[str, Utterance] = {}
    misnamed = []
    for folder, names in walk_visible(root.absolute()):
        for name in sorted(names, key=str.lower):
            path = os.path.join(folder, name)
            stem, extension = os.path.splitext(name)
            match = _FILE_NAME.fullmatch(stem) if extension.lower() in AUDIO_EXTENSIONS else None
            if match and match["id"] not in found:
                found[match["id"]] = Utterance(match["id"], match["speaker"], path)
            elif match and os.path.dirname(found[match["id"]].audio) != folder:
                raise AsvadvError(f"{path}: is also at {found[match['id']].audio}")
            elif not match and extension.lower() == ".flac":
                misnamed.append(path)
    if misnamed:
        raise AsvadvError(f"not named <speaker>-<chapter>-<number>.flac: {some_of(misnamed)}")
    if not found:
        raise AsvadvError(f"{root}: holds no <speaker>-<chapter>-<number>.flac files")
    return list(found.values())


def read_transcripts(utterances: Iterable[Utterance]) -> dict[str, str]:
    """The words of the utterances' chapters, by id, where the chapter has a transcript."""
    files = filter(Path.is_file, sorted({_transcript_file(Path(u.audio)) for u in utterances}))
    return {line.key: line.rest for path in files for line in read_lines(path) if line.rest}


def _transcript_file(audio: Path) -> Path:
    return audio.with_name(f"{audio.stem.rpartition('-')[0]}.trans.txt")


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    """Each speaker's utterances, ordered by number and then chapter, as in Jati 2021."""
    groups = defaultdict(list)
    for utterance in sorted(utterances, key=_order):
        groups[utterance.speaker].append(utterance)
    return dict(sorted(groups.items()))


def _order(utterance: Utterance) -> tuple[list[int], str]:
    """Other corpora go by their ids, which keeps a recording's segments together."""
    is_ours = _FILE_NAME.fullmatch(utterance.id)
    return [int(n) for n in utterance.id.split("-")[::-1]] if is_ours else [], utterance.id


def keep_speakers(utterances: Iterable[Utterance], most: int | None) -> list[Utterance]:
    """The utterances of the ``most`` speakers who have the most."""
    groups = sorted(by_speaker(utterances).values(), key=len, reverse=True)
    return [utterance for group in groups[:most] for utterance in group]


def split(utterances: Iterable[Utterance], share: float) -> tuple[list[Utterance], list[Utterance]]:
    """Hold out the last ``share`` of each speaker's utterances: at least one, but never all.

    The held-out list takes the speakers in turn, so its beginning is balanced too.
    """
    check_share(share)
    kept, held = [], []
    for group in by_speaker(utterances).values():
        cut = max(1, len(group) - max(1, int(share * len(group) + 0.5)))
        kept += group[:cut]
        held.append(group[cut:])
    return kept, in_turn(held)
