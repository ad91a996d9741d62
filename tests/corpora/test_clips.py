from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.corpora.clips import find_clips, speech_frames, swaps


@given(st.lists(st.integers(20, 40), max_size=30), st.integers(0, 5))
def test_the_swapped_sounds_are_the_genuine_ones_again(lengths, count):
    durations = {f"c{number}": length for number, length in enumerate(lengths)}
    pairs = list(swaps(durations, count))
    assert len(set(pairs)) == len(pairs) and all(a != b for a, b in pairs)
    each = Counter(dict.fromkeys(durations, min(count, len(durations) - 1)))
    assert Counter(a for a, _ in pairs) == Counter(b for _, b in pairs) == +each


def test_a_sound_goes_under_a_picture_of_like_duration():
    durations = {"a": 20, "b": 40, "c": 21, "d": 41}
    assert sorted(swaps(durations, 1)) == [("a", "c"), ("b", "d"), ("c", "a"), ("d", "b")]


@pytest.mark.parametrize("hum", [0, 0.2])
def test_speech_is_found_to_the_frame_also_under_a_loud_hum(hum):
    time = np.arange(50 * 640) / 16000
    sound = hum * np.sin(2 * np.pi * 50 * time)
    sound[12 * 640 : 30 * 640] += 0.2 * np.sin(2 * np.pi * 1000 * time[: 18 * 640])
    assert speech_frames(sound.astype(np.float32)) == (12, 29)
    assert speech_frames(np.zeros(6400)) is None and speech_frames(np.ones(100)) is None


def test_a_clips_speaker_is_its_top_folder(tmp_path):
    with pytest.raises(AsvadvError, match="holds no video"):
        find_clips(tmp_path)
    for name in "video/s1/a.MPG", "video/s1/a.wav", "video/s 2/day/b.mp4", "video/s1/._a.mpg":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = {(each.id, each.speaker) for each in find_clips(tmp_path)}
    assert found == {("s1-a", "s1"), ("s_2-day-b", "s_2")}
    assert [each.id for each in find_clips(tmp_path / "video/s1")] == ["s1-a"]
