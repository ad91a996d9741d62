"""Segments, channels, and what they cost."""

import os
import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.signal import resample_poly

from asvadv import AsvadvError
from asvadv.data import DataDir, Utterance, read_audio
from asvadv.data.decoding import decoders, recording, resampling
from asvadv.data.decoding.cache import Cache
from asvadv.data.validate import check_audio

RATES = [8000, 11025, 16000, 22050, 44100, 48000]


def settled(path, content, age=100):
    """A file that was not written this instant."""
    path.write_bytes(content)
    os.utime(path, (age, age))
    return path


@pytest.fixture
def decoded_frames(monkeypatch):
    """The length of each block that a decoder gives."""
    counts = []

    def counting(decode):
        def counted(*arguments):
            for rate, block in decode(*arguments):
                counts.append(len(block))
                yield rate, block

        return counted

    for name in "decode", "decode_span":
        monkeypatch.setattr(decoders, name, counting(getattr(decoders, name)))
    return counts


@given(st.sampled_from(RATES), st.integers(0, 7999), st.integers(1, 9000), st.booleans())
def test_a_segment_is_a_slice_of_the_resampled_whole(
    media, tmp_path_factory, rate, first, count, is_flac
):
    path, noise = tmp_path_factory.getbasetemp() / "slice", media.noise(0.5001, rate)[:, 0]
    path.write_bytes(media.libsndfile(noise, "FLAC" if is_flac else "WAV", rate))
    last = min(first + count, 9000)
    segment = read_audio(path, first / 16000, last / 16000)
    assert_array_equal(segment, resample_poly(noise, 16000, rate)[first:last])


@pytest.mark.parametrize("rate", RATES)
def test_resampling_in_pieces_changes_no_bit(media, monkeypatch, rate):
    monkeypatch.setattr(resampling, "_PIECE_SAMPLES", 3000)
    noise = media.noise(1.001, rate)[:, 0]
    pieces = resampling.Resampler(rate, 16000)(np.array_split(noise, 37))
    assert_array_equal(np.concatenate(list(pieces)), resample_poly(noise, 16000, rate))


@pytest.mark.parametrize(
    ("kind", "subtype"), [("WAV", "ULAW"), ("WAV", "IMA_ADPCM"), ("FLAC", None), ("NIST", None)]
)
def test_a_segment_decodes_little_more_than_itself(media, tmp_path, decoded_frames, kind, subtype):
    path = settled(tmp_path / "a", media.libsndfile(media.noise(40, 8000), kind, 8000, subtype))
    segment = read_audio(path, 20, 21)
    assert 8000 <= sum(decoded_frames) < 8100
    assert_array_equal(segment, read_audio(path)[320000:336000])


@pytest.mark.parametrize("kind", ["MP3", "OGG", "ipod", "pipe"])
def test_what_cannot_be_sought_in_is_decoded_once(
    media, tmp_path, monkeypatch, decoded_frames, kind
):
    monkeypatch.setattr(recording, "_MIN_KEPT_SAMPLES", 0)
    monkeypatch.setattr(recording, "_recordings", Cache(max_size=1))

    def make(name, hertz, age=100):
        tone = media.tone(hertz, 3, 8000)
        if kind == "ipod":
            return settled(tmp_path / name, media.ffmpeg(tone, kind, "aac", 8000), age)
        content = media.libsndfile(tone, "WAV" if kind == "pipe" else kind, 8000)
        path = settled(tmp_path / name, content, age)
        return f"cat '{path}' |" if kind == "pipe" else path

    entries = [str(make("a", 300)), str(make("b", 500))]
    segments = [Utterance(f"{n}", "ann", entries[n % 2], start=n / 4, end=3) for n in range(1, 9)]
    data = DataDir(segments, allow_pipes=True)
    assert list(check_audio(data, data).durations) == list("12345678")
    assert sum(decoded_frames) < 2 * 3.2 * 8000
    data.load_audio("3")[:] = 0
    assert_array_equal(data.load_audio("3"), read_audio(entries[1], allow_pipes=True)[12000:48000])
    if kind == "pipe":
        with pytest.raises(AsvadvError, match="--allow-pipes"):
            read_audio(entries[1], 1, 2)
    make("b", 700, age=200)
    assert media.pitch(data.load_audio("3")) == 700


@pytest.mark.parametrize("rate", [8000, 16000])
def test_a_long_recording_is_held_once(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", np.ones(1500 * rate, np.int16), rate)
    tracemalloc.start()
    try:
        size = read_audio(tmp_path / "a.wav").nbytes
        assert size == 1500 * 64000 and tracemalloc.get_traced_memory()[1] < 1.5 * size
    finally:
        tracemalloc.stop()


def test_running_out_of_memory_names_the_file(media, read, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(decoders, "decode", exhausted)
    with pytest.raises(AsvadvError, match=r"a\.bin.*not enough memory"):
        read(media.libsndfile(media.tone()))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("kind", "codec"), [("wav", "pcm_s16le"), ("ipod", "alac")])
def test_a_channel_is_read_alone(media, read, kind, codec):
    sides = [media.tone(300), media.tone(700)]
    content = media.ffmpeg(np.stack(sides, 1), kind, codec)
    for channel, side in enumerate(sides):
        assert_array_equal(read(content, channel=channel), side)
        assert_array_equal(read(content, 0.1, 0.2, channel=channel), side[1600:3200])
    for channel in 2, -1:
        with pytest.raises(AsvadvError, match=f"has 2 channel.* no channel {channel}"):
            read(content, channel=channel)


@pytest.mark.parametrize(
    ("same", "other", "warning"),
    [(1, 0, None), (0.5, 0.1, None), (-0.9, 0, "opposite phase"), (0, 1, "unlike channels")],
)
def test_an_average_that_misleads_earns_a_warning(media, tmp_path, same, other, warning):
    left = media.tone(300)
    stereo = np.stack([left, same * left + other * media.tone(700)], 1)
    path = str(settled(tmp_path / "a.wav", media.libsndfile(stereo)))
    data = DataDir([Utterance("mixed", "ann", path), Utterance("left", "ann", path, channel=0)])
    check = check_audio(data, data)
    assert not check.problems and check.warnings == data.warnings
    assert [warning in said and "1 utterance(s), mixed:" in said for said in data.warnings] == (
        [True] if warning else []
    )


def test_silence_from_opposite_phase_says_so(media, tmp_path):
    path = settled(tmp_path / "a.wav", media.libsndfile(media.tone()[:, None] * [1, -1]))
    data = DataDir([Utterance("a", "ann", str(path))])
    [problem] = check_audio(data, data).problems
    assert "digital silence, and has channels in opposite phase" in problem
