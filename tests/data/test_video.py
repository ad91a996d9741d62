import sys

import av
import numpy as np
import pytest
import torch

from asvadv import AsvadvError
from asvadv.corpora.talking_faces import make_faces
from asvadv.data import DataDir, Utterance, faces, read_crops, read_video, write_audio
from asvadv.data.crop_store import CropStore, Span
from asvadv.data.excerpts import Clips
from asvadv.data.video import frame_numbers, write_video


def counting(count):
    """Frames whose grey level is twice their number."""
    return np.broadcast_to(
        2 * np.arange(count, dtype=np.uint8)[:, None, None, None], (count, 16, 32, 3)
    )


def numbers(frames):
    return np.round(frames.mean((1, 2, 3)) / 2).astype(int)


@pytest.mark.parametrize("rate", [10, 24, 25, 30, 60])
def test_each_frame_is_the_picture_on_show_in_its_middle(tmp_path, rate):
    write_video(tmp_path / "a.mp4", counting(2 * rate), rate)
    expected = ((np.arange(50) + 0.49) / 25 * rate).astype(int)
    assert np.abs(numbers(read_video(tmp_path / "a.mp4")) - expected).max() <= 1
    whole = read_video(tmp_path / "a.mp4")
    assert np.array_equal(read_video(tmp_path / "a.mp4", 1.2, 1.6), whole[30:40])


def test_a_phones_rotation_is_undone(tmp_path):
    picture = np.zeros((16, 32, 3), dtype=np.uint8)
    picture[:, :16] = 255
    with av.open(str(tmp_path / "a.mp4"), "w") as file:
        track = file.add_stream("h264", 25, width=32, height=16)
        track.set_display_rotation(90)
        file.mux([*track.encode(av.VideoFrame.from_ndarray(picture, "rgb24")), *track.encode()])
    [frame] = read_video(tmp_path / "a.mp4")
    # A quarter turn counter-clockwise takes the left half to the bottom.
    assert frame.shape == (32, 16, 3) and frame[20:].min() > 200 > 50 > frame[:12].max()


def test_what_is_no_video_is_named(tmp_path, speech):
    write_audio(tmp_path / "a.wav", speech)
    (tmp_path / "b.mp4").write_text("not a video")
    write_video(tmp_path / "c.mp4", counting(10))
    for name, start, cause in [
        ("a.wav", 0, "holds no video"),
        ("b.mp4", 0, "cannot be decoded"),
        ("c.mp4", 2, "ends before 2 s"),
        ("d.mp4", 0, "no such video"),
    ]:
        with pytest.raises(AsvadvError, match=f"{name}: .*{cause}"):
            read_video(tmp_path / name, start)
    with pytest.raises(AsvadvError, match="no face is found"):
        read_crops(tmp_path / "c.mp4")


def test_frames_with_no_face_are_bridged(tmp_path):
    random = np.random.default_rng(0)
    film = make_faces(1, random)[0].film(np.zeros(60), random)
    film.frames[20:35] = 90
    write_video(tmp_path / "a.mp4", film.frames)
    found = faces.detect_faces(tmp_path / "a.mp4")
    centres = [boxes[:, :2] + boxes[:, 2:] / 2 for boxes in (found, film.boxes)]
    assert np.abs(centres[0] - centres[1]).max() < 0.06


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write_video(tmp_path / "a.mp4", counting(5))
    monkeypatch.setitem(sys.modules, "cv2", None)
    faces._cascade.cache_clear()
    with pytest.raises(AsvadvError, match=r"pip install .*\[video\]"):
        read_crops(tmp_path / "a.mp4")


def test_real_mouths_lie_in_their_crops(real_data):
    for path in sorted((real_data / "GRID").glob("*.mpg"))[:3]:
        crops = read_crops(path, "mouth")
        assert crops.shape == (75, 160, 160, 3)
        # What moves most in a talking face is the mouth.
        motion = np.abs(np.diff(crops.mean(3), axis=0)).mean(0)
        assert motion[48:128, 32:128].mean() > 1.2 * motion.mean()


def test_an_excerpt_keeps_sound_and_pictures_in_step(tmp_path):
    write_video(tmp_path / "v.mp4", counting(40))
    write_audio(tmp_path / "a.wav", np.repeat(np.arange(5, 25, dtype=np.float32), 640) / 100)
    store = CropStore(tmp_path, {"a": Span("v.mp4", 5, 20)}, "mouth", 16)
    clips = Clips(DataDir([Utterance("a", "ann", str(tmp_path / "a.wav"))]), store)
    for seconds, position in (0.4, 0.0), (0.4, 0.99), (2.0, 0.5):
        clip = clips.excerpt("a", seconds, position)
        heard, seen = 100 * clip["audio"][320::640], 255 / 2 * clip["video"].mean((1, 2, 3))
        assert len(seen) == 25 * seconds and torch.allclose(heard, seen, atol=0.9)


def test_lower_frame_rates_take_evenly_spaced_frames():
    assert frame_numbers(60, 1) == [0, 25, 50] and frame_numbers(40, 2) == [0, 12, 25, 37]
