import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from asvadv.corpora.alignment import Recording, normalized_correlation, speech_starts
from asvadv.corpora.transcripts import difference, try_recognizer
from asvadv.data import read_audio, read_video
from asvadv.data.video import write_video

ENOUGH = 0.3  # as in the recipe


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(0, 40))
def test_the_correlation_is_each_stretchs_cosine(seed, size, more):
    random = np.random.default_rng(seed)
    long, short = random.standard_normal(size + more), random.standard_normal(size)
    stretches = np.lib.stride_tricks.sliding_window_view(long, size)
    expected = stretches @ short / np.linalg.norm(stretches, axis=1) / np.linalg.norm(short)
    assert np.allclose(normalized_correlation(long, short), expected)


@pytest.fixture(scope="module")
def session(real_data, tmp_path_factory):
    """Seven GRID clips in one video, with pauses; the eighth is left out."""
    paths, random = sorted((real_data / "GRID").glob("*.mpg")), np.random.default_rng(0)
    frames, sound, starts = [], [], []
    for path in paths[:-1]:
        pictures, pause = read_video(path)[:, ::4, ::4], int(random.integers(10, 50))
        frames += [pictures[0]] * pause
        starts.append(len(frames) / 25)
        frames += list(pictures)
        samples = read_audio(path)[: 640 * len(pictures)]
        sound.append(np.pad(samples, (640 * pause, 640 * len(pictures) - len(samples))))
    video = tmp_path_factory.mktemp("grid") / "session.mp4"
    write_video(video, frames, audio=np.concatenate(sound))
    return read_audio(video), [read_audio(path) for path in paths], starts


def noisy(sound):
    noise = np.random.default_rng(1).standard_normal(len(sound))
    return sound + noise * np.sqrt(np.mean(sound**2)) * 10 ** (-15 / 20)


def resampled(sound):
    return resample_poly(resample_poly(sound, 1, 2), 2, 1)


CHANGES = {
    "none": lambda sound: sound,
    "gain": lambda sound: 0.05 * sound,
    "noise": noisy,
    "resampling": resampled,
    "all": lambda sound: 0.05 * resampled(noisy(sound)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("side", ["video", "utterance"])
def test_real_clips_are_found_again_and_an_absent_one_is_not(session, change, side):
    sound, utterances, starts = session
    if side == "video":
        sound = CHANGES[change](sound).astype(np.float32)
    else:
        utterances = [CHANGES[change](each).astype(np.float32) for each in utterances]
    recording = Recording(sound)
    *present, absent = (recording.find(each, ENOUGH) for each in utterances)
    assert [match.start for match in present] == pytest.approx(starts, abs=1 / 25)
    assert all(match.correlation >= ENOUGH and match.proposed for match in present)
    assert absent.correlation < ENOUGH


def test_the_voice_detector_leaves_the_threads_alone(speech):
    threads = torch.get_num_threads()
    speech_starts(speech)
    assert torch.get_num_threads() == threads


def test_transcripts_differ_by_edits_and_silence_agrees_with_nothing():
    assert difference("Set blue", "SETBLUE") == 0 and difference("kitten", "sitting") == 3 / 7
    assert difference("", "") == 1


@pytest.mark.parametrize(
    ("transcribe", "enough"),
    [
        (lambda sound: "abcdefgh"[round(float(np.median(sound)))] * 4, True),
        (lambda sound: "the the", False),
        (lambda sound: "", False),
        (lambda sound: f"{hash(sound.tobytes()):x}", False),
    ],
)
def test_a_recogniser_must_be_steady_and_tell_sentences_apart(transcribe, enough):
    sounds = [np.full(2000, level, dtype=np.float32) for level in range(1, 8)]
    assert try_recognizer(transcribe, sounds, 0.3).enough == enough
