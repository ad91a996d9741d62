"""ASVspoof 2019 (Todisco and others, 2019): logical access (LA) and physical access (PA)."""

import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from asvadv.corpora.sampling import check_share, in_turn, spread
from asvadv.data import Utterance
from asvadv.data.audio import AUDIO_EXTENSIONS
from asvadv.data.keys import CM, read_key
from asvadv.data.labels import BONAFIDE, SPOOF
from asvadv.data.sheet import read_sheet
from asvadv.data.trial_ids import bare_id, index_rows
from asvadv.errors import AsvadvError
from asvadv.files import walk_visible
from asvadv.metrics import AsvRates

PARTS = ("train", "dev", "eval")
HOME_PAGE = "https://datashare.ed.ac.uk/handle/10283/3336"
# The organisers' verifier, counted from the release's score files, for copies that lack them.
ORGANISERS_ASV = {
    ("LA", "dev"): AsvRates(36 / 1484, 141 / 5768, 16951 / 22296),
    ("LA", "eval"): AsvRates(132 / 5370, 820 / 33327, 48592 / 63882),
}


def check_track(track: str) -> None:
    if track not in ("LA", "PA"):
        raise AsvadvError(f"track must be LA or PA, not {track!r}")


@dataclass(frozen=True)
class Release:
    """One track's folder in the release."""

    folder: Path
    track: str

    @classmethod
    def find(cls, root: Path, track: str) -> "Release | None":
        """``root`` may be the track's folder, or hold it."""
        check_track(track)
        for folder in (root, root / track, root / track / track, root / "ASVspoof2019" / track):
            release = cls(folder.absolute(), track)
            if release.protocol("train").parent.is_dir():
                return release
        return None

    def protocol(self, part: str) -> Path:
        name = f"ASVspoof2019.{self.track}.cm.{part}.{'trn' if part == 'train' else 'trl'}.txt"
        return self.folder / f"ASVspoof2019_{self.track}_cm_protocols" / name

    def audio(self, part: str) -> Path:
        return self.folder / f"ASVspoof2019_{self.track}_{part}"

    def asv_scores(self, part: str) -> Path:
        name = f"ASVspoof2019.{self.track}.asv.{part}.gi.trl.scores.txt"
        return self.folder / f"ASVspoof2019_{self.track}_asv_scores" / name


@dataclass(frozen=True)
class Partition:
    """What a protocol lists. ``missing`` are the utterances whose audio was not found."""

    utterances: list[Utterance]
    missing: list[Utterance]
    attacks: dict[str, str]
    warnings: list[str]


def read_partition(release: Release, part: str) -> Partition:
    sheet = read_sheet(release.protocol(part))
    if len(sheet.columns) != 5:
        raise sheet.error(0, "expected '<speaker> <file> <environment> <attack> <bonafide|spoof>'")
    labels = read_key(sheet, CM).labels.tolist()
    speakers, names, _, attacks, _ = sheet.columns
    ids = list(map(bare_id, names))
    index_rows(sheet, [(key,) for key in ids])
    paths = _audio_files(release.audio(part))
    listed = [
        Utterance(key, speaker, paths.get(key, ""), label=label)
        for key, speaker, label in zip(ids, speakers, labels, strict=True)
    ]
    return Partition(
        [utterance for utterance in listed if utterance.audio],
        [utterance for utterance in listed if not utterance.audio],
        {key: attack or "-" for key, attack in zip(ids, attacks, strict=True)},
        sheet.warnings,
    )


def count_classes(utterances: Iterable[Utterance]) -> tuple[int, int]:
    """Bona fide and spoof."""
    labels = [utterance.label for utterance in utterances]
    return labels.count(BONAFIDE), labels.count(SPOOF)


def keep_at_most(
    utterances: Sequence[Utterance], attacks: dict[str, str], most: int | None
) -> list[Utterance]:
    """A fixed sample that takes the classes in turn, and among the spoofs the attacks."""
    groups: dict[str | None, dict[str, list[Utterance]]] = defaultdict(lambda: defaultdict(list))
    for utterance in sorted(utterances, key=lambda u: zlib.crc32(u.id.encode())):
        groups[utterance.label][attacks[utterance.id]].append(utterance)
    return in_turn(in_turn(by_attack.values()) for by_attack in groups.values())[:most]


def hold_out_speakers(
    utterances: Sequence[Utterance], share: float
) -> tuple[list[Utterance], list[Utterance]]:
    """Part the utterances so that about ``share`` of the speakers are in the second list alone."""
    check_share(share)
    speakers = sorted({utterance.speaker for utterance in utterances})
    held = set(spread(speakers, max(1, round(share * len(speakers)))))
    return (
        [utterance for utterance in utterances if utterance.speaker not in held],
        [utterance for utterance in utterances if utterance.speaker in held],
    )


def _audio_files(folder: Path) -> dict[str, str]:
    paths: dict[str, str] = {}
    for parent, names in walk_visible(folder):
        for name in names:
            stem, extension = os.path.splitext(name)
            if extension.lower() in AUDIO_EXTENSIONS:
                paths.setdefault(stem, os.path.join(parent, name))
    return paths
