"""A real codec in the forward pass, and the identity or a low-pass in the backward pass (BPDA)."""

import io
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from asvadv.data.audio import LSB, SAMPLE_RATE, Samples
from asvadv.data.decoding.ffmpeg import open_container
from asvadv.defenses import StraightThrough
from asvadv.devices import sent_to
from asvadv.errors import AsvadvError

# Silence after the audio, so that the shortest input still fills the codec's first frames.
_MIN_SAMPLES = 4096


@dataclass(frozen=True)
class Codec:
    """FFmpeg's ``encoder`` in a file of the kind ``container``, which records the codec's delay."""

    encoder: str
    container: str
    kbits: float | None = None
    rate: int = SAMPLE_RATE

    def channel(self, surrogate: Callable[[Tensor], Tensor] | None = None) -> nn.Module:
        import av

        if self.encoder not in av.codecs_available:
            raise AsvadvError(f"this PyAV lacks the encoder {self.encoder}; PyPI's wheel has it")
        return StraightThrough(self, surrogate)

    def __call__(self, wavs: Tensor) -> Tensor:
        rows = [self.decoded(self.encoded(row), len(row)) for row in wavs.float().cpu().numpy()]
        return sent_to(torch.from_numpy(np.stack(rows)).to(wavs.dtype), wavs.device)

    def encoded(self, samples: Samples) -> bytes:
        """From 16 bits, so that a 16-bit copy of the attacker's file has the same result."""
        import av

        pcm = (np.nan_to_num(samples) / LSB).round().clip(-32768, 32767).astype(np.int16)
        pcm = np.pad(pcm, (0, max(0, _MIN_SAMPLES - len(pcm))))
        frame = av.AudioFrame.from_ndarray(pcm[None], format="s16", layout="mono")
        frame.sample_rate, frame.pts, file = SAMPLE_RATE, 0, io.BytesIO()
        with av.open(file, "w", format=self.container) as container:
            stream = container.add_stream(self.encoder, rate=self.rate, layout="mono")
            assert isinstance(stream, av.AudioStream)
            if self.kbits:
                stream.bit_rate = round(1000 * self.kbits)
            container.mux([*stream.encode(frame), *stream.encode(None)])
        return file.getvalue()

    def decoded(self, file: bytes, count: int) -> Samples:
        import av

        resampler = av.AudioResampler("flt", "mono", SAMPLE_RATE)
        with open_container(io.BytesIO(file)) as container:
            frames = [*container.decode(audio=0), None]
            parts = [part.to_ndarray()[0] for each in frames for part in resampler.resample(each)]
        samples = np.concatenate(parts)[:count]
        return np.pad(samples, (0, count - len(samples)))


def bit_rate(name: str, given: str, allowed: Collection[int]) -> int:
    """In kbit/s. An encoder would take another rate than one that it lacks, and not say so."""
    if given.isdecimal() and int(given) in allowed:
        return int(given)
    whole_range = f"a whole number from {min(allowed)} to {max(allowed)}"
    known = whole_range if isinstance(allowed, range) else f"one of {', '.join(map(str, allowed))}"
    raise AsvadvError(f"{name}={given}: the bit rate is in kbit/s, and must be {known}")
