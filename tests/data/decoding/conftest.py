"""These tests need no torch: tools/try_pyav.sh runs them without the conftest above."""

import io
import os
import shlex
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from hypothesis import settings

from asvadv.data import read_audio

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("ASVADV_TEST_DATA"):
        pytest.skip("set ASVADV_TEST_DATA to the folder of real test data")
    return Path(os.environ["ASVADV_TEST_DATA"]).absolute()


class _Unseekable:
    def __init__(self, file):
        self.write = file.write


class Media:
    """Makes sounds, and the bytes of files that hold them."""

    @staticmethod
    def tone(hertz=440, seconds=0.5, rate=16000):
        """It is exact in 16 bits."""
        wave = np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)
        return (np.round(12000 * wave) / 32768).astype(np.float32)

    @staticmethod
    def noise(seconds, rate=16000, channels=1):
        values = np.random.default_rng(0).integers(-4000, 4000, (round(seconds * rate), channels))
        return (values / 32768).astype(np.float32)

    @staticmethod
    def pitch(samples):
        return round(np.abs(np.fft.rfft(samples, 16000)).argmax(), -1)

    @staticmethod
    def libsndfile(samples, kind="WAV", rate=16000, subtype=None, **options):
        file = io.BytesIO()
        if subtype is None and kind not in ("MP3", "OGG"):
            samples = np.round(samples * 32768).astype(np.int16)
        soundfile.write(file, samples, rate, subtype, format=kind, **options)
        return file.getvalue()

    @staticmethod
    def ffmpeg(samples, kind, codec, rate=16000, *, piped=False, video=None, title=None, **options):
        """``piped`` leaves the header as FFmpeg does when it cannot go back to it."""
        file, planes = io.BytesIO(), np.ascontiguousarray(np.atleast_2d(samples.T))
        layout = ("mono", "stereo")[len(planes) - 1]
        with av.open(_Unseekable(file) if piped else file, "w", kind) as container:
            if title:
                container.metadata["title"] = title
            pictures = video and container.add_stream(video, 25, width=32, height=16)
            track = container.add_stream(codec, rate, options, layout=layout)
            for number in range(25 * len(samples) // rate if video else 0):
                picture = av.VideoFrame.from_ndarray(np.full((16, 32, 3), 128, np.uint8), "rgb24")
                picture.pts, picture.time_base = number, Fraction(1, 25)
                container.mux(pictures.encode(picture))
            frame = av.AudioFrame.from_ndarray(planes, "fltp", layout)
            frame.rate, frame.pts = rate, 0
            container.mux([*(pictures.encode() if video else []), *track.encode(frame)])
            container.mux(track.encode())
        return file.getvalue()


@pytest.fixture(scope="session")
def media():
    return Media


@pytest.fixture(params=["file", "pipe"])
def read(request, tmp_path):
    """Reads bytes as a file called a.bin, and as what a command prints."""

    def read(content, *span, **options):
        path = tmp_path / "a.bin"
        path.write_bytes(content)
        entry = path if request.param == "file" else f"cat {shlex.quote(str(path))} |"
        return read_audio(entry, *span, allow_pipes=True, **options)

    return read
