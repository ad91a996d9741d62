"""Playing the audio in a room: simulated ones, or the user's impulse responses."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from asvadv.channels.held_out import is_verdict
from asvadv.corpora.audio_files import list_files
from asvadv.corpora.sampling import shuffled
from asvadv.data.audio import SAMPLE_RATE, Samples, read_audio
from asvadv.devices import sent_to
from asvadv.errors import AsvadvError
from asvadv.extras import import_extra

# The rooms of Qin and others (2019), in metres.
_SMALLEST, _LARGEST, _ABSORPTION, _CLEARANCE = (3, 4, 2), (5, 6, 4), 0.2, 0.3
_SIMULATED, _REFLECTIONS = 96, 24
_HELD_OUT_EVERY = 3
# What is kept of a response: from just before its direct sound, and at most so many samples.
_LEAD, _LONGEST = 16, 2 * SAMPLE_RATE
_ONE_ROOM = (
    "The channel has one impulse response, so the attacker knows the very room that it is judged "
    "in. Give a folder of several for an attacker who does not."
)


class Room(nn.Module):
    """Each recording goes through a response drawn at random. Every third is kept for verdicts."""

    seen: Tensor
    unseen: Tensor

    def __init__(self, responses: Sequence[Samples]) -> None:
        super().__init__()
        every = pad_sequence([torch.from_numpy(each) for each in responses], batch_first=True)
        is_held_out = torch.arange(len(every)) % _HELD_OUT_EVERY == 0
        self.register_buffer("unseen", every[is_held_out])
        self.register_buffer("seen", every[~is_held_out] if len(every) > 1 else every)
        self.notes = [_ONE_ROOM] * (len(every) == 1)

    def forward(self, wavs: Tensor) -> Tensor:
        rooms, samples = self.unseen if is_verdict() else self.seen, wavs.shape[1]
        drawn = rooms[sent_to(torch.randint(len(rooms), [len(wavs)]), rooms.device)]
        size = next_fast_len(samples + rooms.shape[1], real=True)
        spectra = torch.fft.rfft(wavs.float(), size) * torch.fft.rfft(drawn, size)
        return torch.fft.irfft(spectra, size)[:, _LEAD : _LEAD + samples].to(wavs.dtype)


def build(place: str | None = None) -> nn.Module:
    """``place`` is a file of one impulse response, or a folder of them."""
    if place is None:
        return Room(_simulated())
    path = Path(place).expanduser()
    if not place or not path.exists():
        raise AsvadvError(f"room={place}: no such file or folder of impulse responses")
    files = {"": str(path)}
    if path.is_dir():
        files = {"/".join(parts): file for parts, file in list_files(path).recordings.items()}
    if not files:
        raise AsvadvError(f"{path}: holds no audio files, and so no impulse responses")
    # The mean of an array's microphones would be a comb filter, and no room.
    ordered = (files[name] for name in shuffled(files, 0))
    return Room([_aligned(read_audio(file, channel=0), file) for file in ordered])


@cache
def _simulated() -> list[Samples]:
    """By the image method. They are the same in every run, so that results compare."""
    acoustics = import_extra("pyroomacoustics", "rooms", "the channel 'room' with no folder")
    random, responses = np.random.default_rng(0), []
    for _ in range(_SIMULATED):
        size, walls = random.uniform(_SMALLEST, _LARGEST), acoustics.Material(_ABSORPTION)
        room = acoustics.ShoeBox(size, fs=SAMPLE_RATE, materials=walls, max_order=_REFLECTIONS)
        room.add_source(random.uniform(_CLEARANCE, size - _CLEARANCE))
        room.add_microphone(random.uniform(_CLEARANCE, size - _CLEARANCE))
        room.compute_rir()
        responses.append(_aligned(room.rir[0][0], "a simulated room"))
    return responses


def _aligned(response: Samples, name: str) -> Samples:
    """With unit energy, and no delay before the direct sound."""
    if not (peak := np.abs(response).max()):
        raise AsvadvError(f"{name}: the impulse response is silent")
    onset = int(np.argmax(np.abs(response) >= peak / 2))
    kept = np.pad(response / peak, (_LEAD, 0))[onset : onset + _LONGEST]
    # Of a room's energy, most comes within a fifth of a second; a cathedral's takes twice that.
    energy = np.cumsum(np.square(response[onset:] / peak, dtype=np.float64))
    middle = np.searchsorted(energy, energy[-1] / 2)
    if middle > 0.4 * SAMPLE_RATE or (middle > len(energy) / 4 and len(energy) > 1000):
        raise AsvadvError(
            f"{name}: does not die away as an impulse response does; is it speech, noise, or a "
            "sweep that has not been deconvolved?"
        )
    return (kept / np.linalg.norm(kept)).astype(np.float32)
