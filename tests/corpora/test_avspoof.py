import pytest

from asvadv import AsvadvError
from asvadv.corpora.asvspoof2019 import count_classes
from asvadv.corpora.avspoof import PARTS, Release, source_of
from asvadv.corpora.video_map import read_video_map, video_for

GENUINE = "genuine/male/m001/sess1/laptop/read/sentence01"
REPLAY = "attacks/replay_phone1/male/m001/sess1/laptop/read/sentence01"


def test_the_complete_lists(real_data):
    release = Release.find(real_data / "lists/AVspoof", None)
    parts = [release.read(part) for part in PARTS]
    counts = [tuple(count_classes(entry.utterance for entry in part)) for part in parts]
    assert counts == [(4973, 38580), (4995, 38580), (5576, 43320)]
    entries = [entry for part in parts for entry in part]
    assert len({entry.utterance.id for entry in entries}) == len(entries)
    speakers = [{entry.utterance.speaker for entry in part} for part in parts]
    assert list(map(len, speakers)) == [14, 14, 16] and len(set().union(*speakers)) == 44
    genuine = {entry.stem for entry in entries if entry.attack == "-"}
    replays = [source_of(entry.stem) for entry in entries if entry.attack.startswith("replay")]
    assert sum(source in genuine for source in replays) > 0.99 * len(replays)


def test_a_spoofs_source():
    converted = "attacks/voice_conversion_x/male/m001/sess1/laptop/read/f003_sentence02_m001"
    assert source_of(REPLAY) == source_of(GENUINE) == GENUINE
    assert source_of(converted) == "genuine/female/f003/sess1/laptop/read/sentence02"
    assert source_of("attacks/speech_synthesis_x/male/m001/m001_Session1_01") is None


def test_btas_lists_with_the_test_sets_key(tmp_path):
    anchor = GENUINE.replace("m001", "m002")
    files = {
        "test-real-list-derandomized.txt": "000 T01/a.wav genuine\n000 T17/c.wav genuine",
        "test-attack-list-derandomized.txt": "000 T02/b.wav replay_phone1",
        "btas2016-testset-match-names.txt": f"{GENUINE} T01/a\n{REPLAY} T02/b\n{anchor} T17/c",
        "real-dev-anchors4test.txt": anchor,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    real, attack = Release.find(tmp_path, None).read("test")
    assert (real.stem, real.utterance.audio) == (GENUINE, str(tmp_path / "test/T01/a.wav"))
    assert (attack.attack, attack.utterance.speaker) == ("replay_phone1", "m001")

    (tmp_path / "test-real-list-derandomized.txt").write_text("000 T01/a.wav unknown")
    with pytest.raises(AsvadvError, match=r"txt:1: has no label"):
        Release.find(tmp_path, None).read("test")
    with pytest.raises(AsvadvError, match="has neither train-real-list"):
        Release.find(tmp_path, None).read("train")


def test_the_video_map_takes_the_longest_key(tmp_path):
    for name in "whole session.mp4", "free.mp4":
        (tmp_path / name).touch()
    path = tmp_path / "videos.txt"
    path.write_text(
        'session,video\r\nm001/sess1,"whole session.mp4"\r\nm001/sess1/laptop/free free.mp4'
    )
    videos = read_video_map(path)
    assert video_for(GENUINE, videos).name == "whole session.mp4"
    assert video_for(GENUINE.replace("read", "free"), videos).name == "free.mp4"
    assert video_for(GENUINE.replace("sess1", "sess2"), videos) is None
    path.write_text("m001/sess1 free.mp4\nm001/sess2 gone.mp4")
    with pytest.raises(AsvadvError, match=r"videos.txt:2: there is no file"):
        read_video_map(path)
