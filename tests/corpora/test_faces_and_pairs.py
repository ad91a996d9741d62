import numpy as np
import pytest

from asvadv import AsvadvError
from asvadv.corpora.face_tracks import read_track
from asvadv.corpora.pairs import draw_sets
from asvadv.data import DataDir, Utterance, read_audio


def test_real_tracks_are_as_long_as_their_audio(real_data):
    paths = sorted((real_data / "VoxCeleb1/txt").rglob("*.txt"))
    assert len(paths) == 8
    for path in paths:
        track = read_track(path)
        audio = real_data / "VoxCeleb1/wav" / path.relative_to(path.parents[2]).with_suffix(".wav")
        assert len(track.boxes) / 25 == pytest.approx(len(read_audio(audio)) / 16000, abs=0.09)
        shares = track.shares(1280, 720, 360)
        assert shares.min() > -0.1 and (shares[:, :2] + shares[:, 2:]).max() < 1.1


def test_a_track_is_bridged_and_a_bad_row_is_named(tmp_path):
    path = tmp_path / "00001.txt"
    path.write_text("FRAME X Y W H\n000010 0.1 0.2 0.3 0.3\n000012 0.3 0.2 0.3 0.3\n")
    track = read_track(path)
    assert track.first == 10 and np.allclose(track.shares(64, 48, 360)[:, 0], [0.1, 0.2, 0.3])
    path.write_text("FRAME X Y W H\n000010 1 2 3 3\n000011 1 2 3\n")
    with pytest.raises(AsvadvError, match=r"00001.txt:3: expected the five"):
        read_track(path)


def test_pairs_are_rejected_impostors_and_no_candidate_comes_twice():
    data = DataDir(
        Utterance(f"{speaker}{n}", speaker, f"/{speaker}/{n % 2}/{n}.wav")
        for speaker in "abcd"
        for n in range(6)
    )
    sets = draw_sets(data, lambda candidate, template: template[0] != "a", 4, 5, seed=0)
    pairs = [pair for each in sets for pair in each]
    assert list(map(len, sets)) == [5] * 4 and len({pair.candidate for pair in pairs}) == 20
    for candidate, template, reference in pairs:
        assert candidate[0] != template[0] == reference[0] != "a"
        assert int(template[1]) % 2 != int(reference[1]) % 2
    assert draw_sets(data, lambda *pair: False, 4, 5, seed=0) == []
