"""Audio is read to its true end, or refused by name."""

import io
import struct

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from asvadv import AsvadvError
from asvadv.data import read_audio
from asvadv.data.decoding import mpeg_frames, pcm_parts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOSSLESS = ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "NIST", "FLAC"]
ID3V2 = b"ID3\3\0\0\0\0\1\0" + b"TIT2\0\0\0\5\0\0\0caf\xe9".ljust(128, b"\0")
ID3V1 = b"TAG" + b"a title".ljust(125, b"\0")
APE = b"".join(
    b"APETAGEX" + struct.pack("<IIII8x", 2000, 47, 1, flags) + items
    for flags, items in [(0xA0000000, b"\1\0\0\0\0\0\0\0Title\0a"), (0x80000000, b"")]
)
LIST = b"LIST" + struct.pack("<I", 618) + b"INFOICMT" + struct.pack("<I", 606) + b"\xe9" * 606
ID3_CHUNK = b"id3 " + struct.pack("<I", len(ID3V2)) + ID3V2


def with_sizes(wav, size):
    outer = struct.pack("<I", min(size + 36, 0xFFFFFFFF))
    return wav[:4] + outer + wav[8:40] + struct.pack("<I", size) + wav[44:]


def decoded_by_ffmpeg(content):
    with av.open(io.BytesIO(content)) as container:
        return np.concatenate([frame.to_ndarray()[0] for frame in container.decode(audio=0)])


@pytest.mark.parametrize("kind", LOSSLESS)
@pytest.mark.parametrize("between", [b"", ID3V1 + ID3V2], ids=["bare", "tagged"])
def test_joined_lossless_files_give_all_their_samples(media, read, kind, between):
    tones = [media.tone(300), media.tone(500, 0.3001), media.tone(700)]
    content = between.join(media.libsndfile(tone, kind) for tone in tones)
    assert_array_equal(read(content), np.concatenate(tones))
    assert_array_equal(read(content, 0.4, 0.9), np.concatenate(tones)[6400:14400])


@pytest.mark.parametrize(
    ("kind", "codec", "piped"),
    [
        ("mp3", "libmp3lame", False),
        ("mp3", "libmp3lame", True),
        ("adts", "aac", False),
        ("ogg", "libopus", False),
        ("ogg", "flac", False),
        ("ipod", "aac", False),
        ("webm", "libopus", False),
        ("webm", "libopus", True),
        ("flac", "flac", True),
        ("flv", "aac", False),
        ("avi", "pcm_s16le", True),
        ("asf", "libmp3lame", False),
        ("wav", "pcm_s16le", True),
    ],
)
@pytest.mark.parametrize("rates", [(16000, 16000, 16000), (24000, 16000, 48000)])
def test_joined_streams_are_heard_in_turn_at_any_rates(media, read, kind, codec, piped, rates):
    parts = [
        media.ffmpeg(media.tone(hertz, 0.5, rate), kind, codec, rate, piped=piped, title="a")
        for hertz, rate in zip((300, 500, 700), rates, strict=True)
    ]
    samples = read(b"".join(parts))
    assert 1.49 <= len(samples) / 16000 < 1.85
    assert [media.pitch(third) for third in np.array_split(samples, 3)] == [300, 500, 700]


@pytest.mark.parametrize("between", [b"", ID3V2, APE + ID3V1, bytes(99)], ids=range(4))
@pytest.mark.parametrize("kind", ["MP3", "OGG"])
def test_joined_lossy_files_give_what_each_gives_alone(media, read, capfd, kind, between):
    parts = [media.libsndfile(media.tone(hertz), kind) for hertz in (300, 500, 700)]
    alone = [soundfile.read(io.BytesIO(part), dtype="float32")[0] for part in parts]
    samples = read(between + between.join(parts) + between)
    np.testing.assert_allclose(samples, np.concatenate(alone), atol=1e-6)
    assert not capfd.readouterr().err


def test_files_of_different_formats_and_channel_counts_are_joined(media, read):
    stereo = np.stack([media.tone(500)] * 2, 1)
    parts = [(media.tone(300), "WAV"), (stereo, "MP3"), (media.tone(700), "OGG"), (stereo, "FLAC")]
    parts *= 2
    samples = read(b"".join(media.libsndfile(*part) for part in parts))
    assert [media.pitch(part) for part in samples.reshape(8, 8000)] == 2 * [300, 500, 700, 500]


def test_tags_between_aac_frames_change_nothing(media, read):
    content = media.ffmpeg(media.tone(), "adts", "aac")
    assert_array_equal(read(ID3V2 + content + ID3V2 + content), decoded_by_ffmpeg(2 * content))


@pytest.mark.parametrize("blank_bytes", [0, 1 << 20], ids=["ffmpeg", "libsndfile"])
@pytest.mark.parametrize("loud_first", [True, False])
def test_an_mp3_of_varying_bit_rate_needs_no_length_tag(
    media, read, monkeypatch, loud_first, blank_bytes
):
    monkeypatch.setattr(mpeg_frames, "_MAX_BLANK_BYTES", blank_bytes)
    halves = [media.noise(0.5)[:, 0], np.zeros(24000, np.float32)][:: 1 if loud_first else -1]
    content = media.libsndfile(np.concatenate(halves), "MP3")
    untagged = content[content.index(content[:2], 100) :]
    assert b"Xing" in content and b"Xing" not in untagged
    np.testing.assert_allclose(read(untagged), decoded_by_ffmpeg(untagged), atol=1e-4)


def test_an_mp3_goes_on_after_the_frames_that_its_tag_counts(media, read):
    more = media.ffmpeg(media.tone(700), "mp3", "libmp3lame", piped=True)
    samples = read(media.libsndfile(media.tone(300), "MP3") + more[more.index(b"\xff\xf3") :])
    assert len(samples) >= 16000 and media.pitch(samples[-8000:]) == 700


@pytest.mark.parametrize(
    "size", [0, 0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x7FFF0000, 2 * 10**9, 10**8 - 1, 1 << 29]
)
@pytest.mark.parametrize("after", [b"", LIST + ID3_CHUNK, ID3V1], ids=["bare", "chunks", "tag"])
def test_a_stand_in_for_a_wavs_size_means_up_to_its_tags(media, read, size, after):
    tone = np.concatenate([np.zeros(300, np.float32), media.tone()])
    content = with_sizes(media.libsndfile(tone), size) + after
    assert_array_equal(read(content), tone)
    assert_array_equal(read(2 * content), np.tile(tone, 2))


@pytest.mark.parametrize(
    ("kind", "codec"),
    [("aiff", "pcm_s16be"), ("au", "pcm_s16be"), ("caf", "pcm_s16be"), ("w64", "pcm_s16le")],
)
@pytest.mark.parametrize("piped", [True, False])
def test_what_ffmpeg_writes_to_a_pipe_or_a_file_is_read(media, read, kind, codec, piped):
    assert_array_equal(read(media.ffmpeg(media.tone(), kind, codec, piped=piped)), media.tone())


@pytest.mark.parametrize("kind", ["WAV", "AIFF", "AU", "NIST", "RF64", "W64", "CAF"])
def test_samples_past_a_stale_size_are_read_with_a_warning(media, read, kind):
    tone = media.tone()
    first, whole = media.libsndfile(tone[:1000], kind), media.libsndfile(tone, kind)
    with pytest.warns(UserWarning, match=r"a\.bin.* goes on after its stated end"):
        assert_array_equal(read(first + whole[len(first) :]), tone)


@pytest.mark.parametrize("stated", [1000, 4096, 12288])
def test_a_flac_is_read_past_a_stale_length(media, read, stated):
    noise = media.noise(1.0)[:, 0]
    content = media.libsndfile(noise, "FLAC")
    assert_array_equal(read(content[:22] + struct.pack(">I", stated) + content[26:]), noise)


def test_audio_too_long_for_a_wavs_size_is_read_in_parts(media, read, monkeypatch):
    monkeypatch.setattr(pcm_parts, "_MAX_PART_BYTES", 5000)
    assert_array_equal(read(with_sizes(media.libsndfile(media.tone()), 0)), media.tone())


@pytest.mark.parametrize(
    "after", [LIST, ID3_CHUNK + LIST, ID3V2, APE + ID3V1, bytes(4000), LIST[:400]], ids=range(6)
)
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_U8"])
def test_chunks_tags_and_padding_after_a_wav_are_not_audio(media, read, after, subtype):
    content = media.libsndfile(media.tone()[:1001], subtype=subtype)
    assert_array_equal(read(content + after), soundfile.read(io.BytesIO(content))[0])


def test_other_bytes_after_a_wav_are_named(media, read):
    content = media.libsndfile(media.tone())
    with pytest.warns(UserWarning, match="not read as audio"):
        assert_array_equal(read(content + b"Done, in 0.1 s.\n" * 30), media.tone())
    with pytest.raises(AsvadvError, match="goes on for 9000 bytes after its stated end"):
        read(content + LIST + b"\x81" * 9000)


@pytest.mark.parametrize("kind", [*LOSSLESS, "MP3", "OGG", "ipod", "matroska", "avi"])
def test_a_cut_file_is_refused_alone_and_among_others(media, read, kind):
    noise = media.noise(1.0)
    whole = media.ffmpeg(noise, kind, "aac") if kind.islower() else media.libsndfile(noise, kind)
    cut = whole[: len(whole) * 4 // 5]
    for content in cut, whole + cut, cut + whole:
        with pytest.raises(AsvadvError, match=r"a\.bin.*(truncated|cannot be decoded|damaged)"):
            read(content)


def test_a_cut_stream_that_states_no_length_earns_a_warning(media, read):
    content = media.ffmpeg(media.tone(), "mp3", "libmp3lame", piped=True)
    with pytest.warns(UserWarning, match="middle of a frame"):
        assert len(read(content[:-20])) == len(decoded_by_ffmpeg(content)) - 576


def test_a_command_may_state_a_length_that_is_a_little_off(media, tmp_path):
    (tmp_path / "a.wav").write_bytes(with_sizes(media.libsndfile(media.tone()), 16002))
    assert_array_equal(read_audio(f"cat '{tmp_path}/a.wav' |", allow_pipes=True), media.tone())


def test_shortened_ulaw_is_refused_with_the_way_out(media, read):
    header = media.libsndfile(media.tone(), "NIST", subtype="ULAW")[:1024]
    header = header.replace(b"-s4 ulaw", b"-s27 ulaw,embedded-shorten-v2.00")[:1024]
    with pytest.raises(AsvadvError, match=r"ulaw,embedded-shorten.*sph2pipe.*--allow-pipes"):
        read(header + b"ajkg\2" + bytes(99))


@given(
    st.lists(
        st.tuples(
            st.integers(1, 900),
            st.sampled_from([None, 0, 0xFFFFFFFF]),
            st.sampled_from([b"", LIST, ID3V1]),
        ),
        min_size=1,
        max_size=5,
    )
)
def test_any_run_of_wav_chunks_gives_its_samples(media, tmp_path_factory, chunks):
    path, content, expected = tmp_path_factory.getbasetemp() / "chunks.wav", b"", []
    for count, size, after in chunks:
        expected.append(media.noise(0.1)[count : 2 * count, 0])
        wav = media.libsndfile(expected[-1])
        content += (wav if size is None else with_sizes(wav, size)) + after
    path.write_bytes(content)
    assert_array_equal(read_audio(path), np.concatenate(expected))
