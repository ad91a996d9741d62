"""VoxCeleb1 (Nagrani, Chung and Zisserman, 2017): its lists, and a synthetic stand-in."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from asvadv.corpora import SYNTHETIC_MARK
from asvadv.corpora.speaker_folders import VOXCELEB_SPEAKER
from asvadv.corpora.trial_lists import read_trials as read_trials
from asvadv.corpora.trials import make_trials
from asvadv.data import SAMPLE_RATE, Utterance
from asvadv.data.cells import mostly
from asvadv.data.sheet import read_sheet
from asvadv.files import replacing, write_text

HOME_PAGE = "https://www.robots.ox.ac.uk/~vgg/data/voxceleb/"
TRIAL_LISTS = ("veri_test.txt", "veri_test2.txt")
METADATA = "vox1_meta.csv"
# For copies that lack the metadata.
TEST_SPEAKERS = frozenset(f"id{number}" for number in range(10270, 10310))
_SET = re.compile("dev|test", re.IGNORECASE)


def find_list(folders: Sequence[Path], names: Sequence[str]) -> Path | None:
    """The first of the named files in the folders, or in their ``meta`` or ``lists``."""
    paths = (f / sub / name for name in names for f in folders for sub in ("", "meta", "lists"))
    return next((path for path in paths if path.is_file()), None)


def read_test_speakers(path: Path) -> set[str]:
    """The speakers whose set in ``vox1_meta.csv`` is ``test``."""
    sheet = read_sheet(path)
    speakers, sets = (
        next((cells for cells in sheet.columns if mostly(pattern.fullmatch, cells)), None)
        for pattern in (VOXCELEB_SPEAKER, _SET)
    )
    if speakers is None or sets is None:
        raise sheet.error(0, "expected a column of ids such as id10001, and one of 'dev' or 'test'")
    for row, name in enumerate(sets):
        if not _SET.fullmatch(name):
            raise sheet.error(row, f"the set must be 'dev' or 'test', not '{name}'")
    return {speaker for speaker, name in zip(speakers, sets, strict=True) if name.lower() == "test"}


def synthesize(folder: Path, speakers: int, utterances: int, seconds: float, seed: int) -> None:
    """Write synthetic voices in the release's layout; a fifth of them are for the test."""
    from asvadv.corpora.voices import make_voices  # SciPy is slow to import

    random = np.random.default_rng(seed)
    metadata, test = ["VoxCeleb1 ID\tVGGFace1 ID\tGender\tNationality\tSet\n"], []
    with replacing(folder) as root:
        for number, voice in enumerate(make_voices(speakers, random)):
            speaker, part = f"id{19001 + number}", "test" if number % 5 == 2 else "dev"
            metadata.append(f"{speaker}\tVoice_{number}\tf\tNone\t{part}\n")
            for index in range(utterances):
                name = f"{speaker}/video{index % 2}/{index // 2 + 1:05d}.wav"
                path = root / "wav" / name
                path.parent.mkdir(parents=True, exist_ok=True)
                speech = voice.speak(seconds * random.uniform(0.8, 1.2), random)
                soundfile.write(path, speech, SAMPLE_RATE, subtype="PCM_16")
                test += [Utterance(name, speaker, str(path))] * (part == "test")
        lines = (f"{int(same)} {a} {b}\n" for a, b, same in make_trials(test, 8, seed))
        write_text(root / TRIAL_LISTS[0], "".join(lines))
        write_text(root / METADATA, "".join(metadata))
        write_text(root / SYNTHETIC_MARK, "Synthetic voices made by asvadv, not VoxCeleb.\n")
