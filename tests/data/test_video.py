import sys

import numpy as np
import pytest
import torch

from asvadv import AsvadvError
from asvadv.corpora.talking_faces import make_faces
from asvadv.data import DataDir, Utterance, faces, read_crops, write_audio
from asvadv.data.crop_store import CropStore, Span
from asvadv.data.excerpts import Clips
from asvadv.data.video import frame_numbers, write_video


def counting(count):
    """Frames whose grey level is twice their number."""
    return np.broadcast_to(
        2 * np.arange(count, dtype=np.uint8)[:, None, None, None], (count, 16, 32, 3)
    )


def test_a_video_with_no_face_is_named(tmp_path):
    write_video(tmp_path / "a.mp4", counting(10))
    with pytest.raises(AsvadvError, match="no face is found"):
        read_crops(tmp_path / "a.mp4")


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
