import shlex

import av
import numpy as np
import pytest
import soundfile

from asvadv import AsvadvError
from asvadv.data import read_audio, write_audio


@pytest.fixture
def speech(media):
    return media.noise(1.0)[:, 0]


def tone(rate):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate)


@pytest.mark.parametrize(
    ("name", "rate", "channels", "subtype"),
    [
        ("a.wav", 8000, 1, "PCM_U8"),
        ("a.wav", 8000, 1, "ULAW"),
        ("a.WAV", 16000, 2, "PCM_16"),
        ("a.wav", 22050, 1, "PCM_32"),
        ("a.wav", 48000, 6, "FLOAT"),
        ("a.flac", 44100, 2, "PCM_24"),
        ("é: a.mp3", 44100, 2, None),
    ],
)
def test_any_format_becomes_the_same_16_khz_mono_float(tmp_path, name, rate, channels, subtype):
    soundfile.write(tmp_path / name, np.tile(tone(rate)[:, None], channels), rate, subtype)
    samples = read_audio(tmp_path / name)
    assert samples.dtype == np.float32 and samples.shape == (16000,)
    np.testing.assert_allclose(samples[500:-500], tone(16000)[500:-500], atol=0.025)
    np.testing.assert_array_equal(read_audio(tmp_path / name, 0.25, 0.5), samples[4000:8000])


def test_what_libsndfile_cannot_open_goes_to_ffmpeg(tmp_path):
    stereo = np.stack([tone(48000), np.zeros(48000)])
    with av.open(tmp_path / "a.m4a", "w") as container:
        stream = container.add_stream("alac", rate=48000, layout="stereo")
        frame = av.AudioFrame.from_ndarray(stereo.astype("f"), format="fltp", layout="stereo")
        frame.rate = 48000
        container.mux([*stream.encode(frame), *stream.encode(None)])
    with pytest.warns(UserWarning, match="unlike channels"):
        samples = read_audio(tmp_path / "a.m4a")
    np.testing.assert_allclose(samples[500:-500], tone(16000)[500:-500] / 2, atol=1e-3)


def test_a_valid_flac_that_libsndfile_fails_on_is_decoded_in_full(real_data):
    samples = read_audio(real_data / "audio/PA_T_0040500.flac")
    assert samples.shape == (63631,) and 0.01 < np.abs(samples).max() <= 1
    np.testing.assert_array_equal(
        read_audio(real_data / "audio/PA_T_0040500.flac", 3), samples[48000:]
    )


@pytest.mark.parametrize(
    "damage", ["text", "empty", "half", "nan", "no samples", "loud", "missing"]
)
def test_an_undecodable_file_is_named(tmp_path, speech, damage):
    path = tmp_path / "broken.flac"
    soundfile.write(path, speech, 16000)
    whole = path.read_bytes()
    path.unlink()
    if damage in ("nan", "no samples"):
        write_audio(path, np.full(9 if damage == "nan" else 0, np.nan))
    elif damage == "loud":
        write_audio(path, 32768 * speech)
    elif damage != "missing":
        path.write_bytes(
            {"text": b"<html>" * 50, "empty": b"", "half": whole[: len(whole) // 2]}[damage]
        )
    with pytest.raises(AsvadvError, match=r"broken\.flac"):
        read_audio(path)


def test_a_pipe_runs_only_when_allowed_and_its_failure_is_reported(tmp_path):
    command = f"touch {shlex.quote(str(tmp_path / 'ran'))}; echo no codec >&2; false | cat |"
    with pytest.raises(AsvadvError, match="--allow-pipes"):
        read_audio(command)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(AsvadvError, match="status 1: no codec"):
        read_audio(command, allow_pipes=True)


def test_a_span_may_pass_the_end_by_rounding_but_no_more(tmp_path, speech):
    write_audio(tmp_path / "a.wav", speech)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav", 0.5, 1.01), speech[8000:])
    with pytest.raises(AsvadvError, match="a recording of 1 s"):
        read_audio(tmp_path / "a.wav", 0.5, 2.0)


def test_a_cut_wav_is_refused_but_a_streamed_one_is_read(tmp_path, speech):
    path = tmp_path / "a.wav"
    soundfile.write(path, speech, 16000)
    whole = path.read_bytes()
    path.write_bytes(whole[:40] + b"\xff" * 4 + whole[44:])
    assert len(read_audio(path)) == 16000
    path.write_bytes(whole[:20044])
    with pytest.raises(AsvadvError, match="truncated: it has 20000 of 32000"):
        read_audio(path)
    (tmp_path / "a.raw").write_bytes(bytes(100))
    with pytest.raises(AsvadvError, match=r"a\.raw"):
        read_audio(tmp_path / "a.raw")


def test_writing_takes_one_channel_of_floats_in_either_layout(tmp_path, speech):
    write_audio(tmp_path / "a.wav", speech[None])
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav"), speech)
    for wrong in (np.zeros((2, 9)), np.zeros(9, dtype=np.int16)):
        with pytest.raises(AsvadvError, match="one channel of floats"):
            write_audio(tmp_path / "a.wav", wrong)
