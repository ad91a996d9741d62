"""A stand-in for ASVspoof 2019 in the release's layout, made of synthetic voices."""

from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

from asvadv.corpora import SYNTHETIC_MARK
from asvadv.corpora.asvspoof2019 import PARTS, Release
from asvadv.corpora.voices import make_voices
from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.data.labels import BONAFIDE, NONTARGET, SPOOF, TARGET
from asvadv.files import replacing, write_text

_SPEAKERS = 4
# Each attack dulls the top of the band, by so many dB. Against a budget of 5 dB for each
# bin, the first can be hidden and the others cannot.
_ATTACK_LOSS_DB = (6.0, 18.0, 24.0, 30.0)
_ATTACK_NAMES = {"LA": ("A01", "A02", "A03", "A04"), "PA": ("AA", "AB", "BC", "CC")}
_EDGE_HZ = 5000
_ASV_MEANS = {TARGET: 2.0, NONTARGET: -2.0, SPOOF: 1.0}


def synthesize(folder: Path, track: str, utterances: int, seconds: float, seed: int) -> None:
    """Write ``folder/<track>``, with so many utterances in each partition, half of them spoofs."""
    random = np.random.default_rng(seed)
    with replacing(folder / track) as temporary:
        release = Release(temporary, track)
        for part in PARTS:
            _write_partition(release, part, utterances, seconds, random)
        write_text(temporary / SYNTHETIC_MARK, "Synthetic voices made by asvadv, not ASVspoof.\n")


def _write_partition(
    release: Release, part: str, utterances: int, seconds: float, random: np.random.Generator
) -> None:
    track, voices = release.track, make_voices(_SPEAKERS, random)
    (release.audio(part) / "flac").mkdir(parents=True)
    protocol, asv_scores = [], []
    for number in range(utterances):
        pair, is_spoof = divmod(number, 2)
        speaker, kind = pair % _SPEAKERS, (pair + pair // _SPEAKERS) % len(_ATTACK_LOSS_DB)
        sound = voices[speaker].speak(seconds * random.uniform(0.8, 1.2), random)
        key = f"{track}_{part[0].upper()}_{number:07d}"
        path = release.audio(part) / "flac" / f"{key}.flac"
        loss_db = _ATTACK_LOSS_DB[kind] if is_spoof else 0.0
        soundfile.write(path, _recorded(sound, loss_db, random), SAMPLE_RATE, subtype="PCM_16")
        attack = _ATTACK_NAMES[track][kind] if is_spoof else "-"
        protocol.append(
            f"{track}_{PARTS.index(part)}{speaker:03d} {key} {'aaa' if track == 'PA' else '-'} "
            f"{attack} {SPOOF if is_spoof else BONAFIDE}\n"
        )
        for label in [SPOOF] if is_spoof else [TARGET, NONTARGET]:
            score = random.normal(_ASV_MEANS[label])
            asv_scores.append(f"{attack if is_spoof else BONAFIDE} {label} {score:.5f}\n")
    write_text(release.protocol(part), "".join(protocol))
    if part != "train":
        write_text(release.asv_scores(part), "".join(asv_scores))


def _recorded(sound: Samples, loss_db: float, random: np.random.Generator) -> Samples:
    """The sound over a microphone's hiss, with the band above the edge turned down."""
    hissing = sound + 0.003 * random.standard_normal(len(sound))
    low = sosfilt(butter(8, _EDGE_HZ, fs=SAMPLE_RATE, output="sos"), hissing)
    high = sosfilt(butter(8, _EDGE_HZ, "highpass", fs=SAMPLE_RATE, output="sos"), hissing)
    return (low + 10 ** (-loss_db / 20) * high).astype(np.float32)
