"""Audio that takes little room: each recording repeats 25 ms of coloured noise."""

import zlib
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter

PERIOD = 400


def record(path: Path, hertz: float, periods: int = 12) -> None:
    """``hertz`` is the resonance that tells a speaker, or a class, from the others."""
    noise = np.random.default_rng(zlib.crc32("/".join(path.parts[-3:]).encode())).normal(
        size=PERIOD
    )
    period = lfilter([1], [1, -1.8 * np.cos(2 * np.pi * hertz / 16000), 0.81], noise)
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.tile(0.05 * period / period.std(), periods), 16000, "PCM_16")


def record_corpora(folder: Path) -> None:
    for speaker, hertz in ("ann", 500), ("bob", 3000):
        for number in range(4):
            record(folder / f"flat/{speaker}_{number}.wav", hertz)
    for speaker in range(10):
        for number in range(3):
            record(folder / f"speakers/s{speaker}/{number}.wav", 400 + 600 * speaker)
    for speaker, part in ("m001", "train"), ("m002", "devel"), ("m003", "test"):
        for kind, top, hertz in ("real", "genuine", 500), ("attack", "attacks/replay_laptop", 3000):
            stems = [f"{top}/male/{speaker}/sess1/laptop/read/{kind}{n}" for n in range(2)]
            for stem in stems:
                record(folder / f"AVspoof/{stem}.wav", hertz)
            listing = folder / f"AVspoof/{kind}-physical_access-allsupports-{part}.txt"
            listing.write_text("".join(f"{stem}.wav\n" for stem in stems))
