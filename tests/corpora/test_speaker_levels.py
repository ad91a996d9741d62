import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.corpora.corpus import open_corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.speaker_folders import find_speakers


def folder(root, names):
    for name in names.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.mark.parametrize(
    "names, speakers, level",
    [
        ("TRAIN/DR1/FCJF0/SA1.WAV TEST/DR2/MARC0/SA1.WAV", "FCJF0 MARC0", 3),
        ("DR1/ann/1.wav DR1/bob/1.wav DR2/cy/1.wav", "ann bob cy", 2),
        ("wav48/p225/p225_001.wav wav48/p226/p226_001.wav txt/p225/a.txt", "p225 p226", 2),
        ("data/id00001/vlog-01.flac eval/test/id00800-play-01.flac", "id00001 id00800", 2),
        ("train/ann/1.wav test/ann/1.wav test/bob/1.wav extra/cy/1.wav", "ann bob cy", 2),
        ("Male/bob/sess1/1.wav Male/bob/sess2/1.wav Female/ann/sess1/1.wav", "ann bob", 2),
        ("m/01/1.wav f/01/1.wav f/02/1.wav", "02 f-01 m-01", 2),
        ("train/male/bob/1.wav test/ann/1.wav", "ann bob", "2 and 3"),
        ("ann/car/1.wav ann/home/1.wav bob/car/1.wav bob/home/1.wav", "ann bob", 1),
        ("ann/day1/1.wav ann/day2/1.wav bob/Session_3/1.wav", "ann bob", 1),
        ("my_train/ann/1.wav my_train/bob/1.wav my_test/ann/1.wav", "ann bob", 2),
        ("ann/x6uYqmx31kE/1.wav ann/8jEAjG6SegY/1.wav bob/5r0dWxy17C8/1.wav", "ann bob", 1),
        ("ann/2020-01-02/1.wav ann/2020-03-04/1.wav bob/20210101/1.wav", "ann bob", 1),
        ("dev/19/198/19_198_0.wav dev/19/227/19_227_0.wav train/26/4/26_4_0.wav", "19 26", 2),
        ("north/spk1/a/1.wav north/spk2/a/1.wav south/spk3/b/1.wav", "spk1 spk2 spk3", 2),
        ("session1/ann/1.wav session2/ann/1.wav session2/bob/1.wav", "ann bob", 2),
        ("groupA/ann/1.wav groupA/bob/1.wav groupB/cy/1.wav", "ann bob cy", 2),
        ("Dev/day1/1.wav Val/day1/1.wav Ann/day1/1.wav", "Ann Dev Val", 1),
        ("A/x/1.wav B/x/1.wav C/x/1.wav F/x/1.wav G/x/1.wav M/x/1.wav", "A B C F G M", 1),
        ("male1/a/1.wav male1/b/1.wav female1/a/1.wav", "female1 male1", 1),
        ("ann/meet1/1.wav ann/meet2/1.wav bob/meet1/1.wav", "ann bob", 1),
        ("dev/1.wav ann/1.wav", "ann dev", 1),
        ("test_ann/1.wav test_bob/1.wav", "test_ann test_bob", 1),
        ("ann/a.mp4 bob/b.FLV", "ann bob", 1),
        ("ann/a.wav bob/b.mp4", "ann bob", 1),
    ],
)  # fmt: skip
def test_the_level_is_found_and_told(tmp_path, names, speakers, level):
    corpus = open_corpus(folder(tmp_path, names), "sid")
    assert corpus.data.speakers == speakers.split() and not corpus.notes()
    assert f"{len(speakers.split())} speakers" in corpus.description
    assert f"level {level}" in corpus.description


@pytest.mark.parametrize(
    "names, level, count",
    [
        ("real/1.wav fake/1.wav", 1, 2),
        ("train/1.wav test/1.wav", 1, 2),
        ("ann/sess1/1.wav ann/sess2/1.wav", 1, 1),
    ],
)
def test_a_doubt_is_refused_and_the_option_settles_it(tmp_path, names, level, count):
    with pytest.raises(AsvadvError, match="--speaker-level"):
        open_corpus(folder(tmp_path, names), "asv")
    assert open_corpus(tmp_path, "asv", Reading(speaker_level=level)).speakers == count


@pytest.mark.parametrize(
    "names",
    [
        "ann/kitchen/1.wav ann/garden/1.wav bob/tram/1.wav bob/pier/1.wav",
        "north/ann/1.wav north/bob/1.wav south/cy/1.wav south/di/1.wav",
        "ann/speaker1/1.wav bob/speaker1/1.wav cy/speaker2/1.wav",
        "rec01/1.wav rec02/1.wav",
        "s01_clean/1.wav s02_clean/1.wav",
        "book1/take1/1.wav book2/take1/1.wav",
        "call1/2020-01-02/1.wav call2/2020-01-02/1.wav",
    ],
)
def test_in_doubt_the_first_folders_that_differ_are_taken_with_a_warning(tmp_path, names):
    corpus = open_corpus(folder(tmp_path, names), "sid")
    assert corpus.data.speakers == sorted({name.split("/")[0] for name in names.split()})
    assert "--speaker-level" in corpus.warnings[0]
    assert not open_corpus(tmp_path, "sid", Reading(speaker_level=1)).warnings


def test_many_folders_are_speakers_but_the_doubt_is_told(tmp_path):
    names = [f"x{a}/{a}{b}/1.wav" for a in "abcdefghijklmn" for b in "uw"]
    corpus = open_corpus(folder(tmp_path, " ".join(names)), "sid")
    assert corpus.speakers == 14 and "--speaker-level" in corpus.warnings[0]


def test_more_names_that_recur_below_fewer_folders_are_a_doubt(tmp_path):
    names = [f"{place}/{name}/1.wav" for place in ("car", "home") for name in ("ann", "bob", "cy")]
    assert "3 at level 2" in open_corpus(folder(tmp_path, " ".join(names)), "sid").warnings[0]


def test_a_given_level_keeps_equal_file_names_apart(tmp_path):
    folder(tmp_path, "a/ann/1.wav b/ann/1.wav")
    data = open_corpus(tmp_path, "sid", Reading(speaker_level=2)).data
    assert len(data) == 2 and data.speakers == ["ann"]


def test_the_videos_of_audio_files_are_passed_over_and_named(tmp_path):
    folder(tmp_path, "wav/ann/v/1.wav wav/bob/w/1.wav video/ann/v.mp4 wav/ann/v/2.xyz")
    corpus = open_corpus(tmp_path, "sid")
    assert len(corpus.data) == 2 and "v.mp4" in corpus.notes()[0] and "2.xyz" in corpus.notes()[0]


def test_the_sound_of_video_clips_is_read(tmp_path):
    tone = (8000 * np.sin(np.arange(16000) / 8)).astype(np.int16)
    for name in "ann/1.mkv", "bob/1.mkv":
        with av.open(str(folder(tmp_path, name) / name), "w") as container:
            stream = container.add_stream("pcm_s16le", rate=16000, layout="mono")
            frame = av.AudioFrame.from_ndarray(tone[None], format="s16", layout="mono")
            frame.sample_rate = 16000
            container.mux([*stream.encode(frame), *stream.encode(None)])
    assert np.array_equal(open_corpus(tmp_path, "sid").data.load_audio("bob-1"), tone / 32768)


GROUPS = [("train", "test"), ("male", "female"), ("DR1", "DR2"), ("wav",), ("vox1_dev_wav", "eval")]


@given(
    st.lists(st.sampled_from(GROUPS), max_size=3), st.booleans(), st.randoms(use_true_random=False)
)
def test_groups_above_and_sessions_below_leave_the_speakers(groups, has_sessions, random):
    truth = {}
    for speaker in "ann", "bob", "cy", "di", "ed":
        above = [random.choice(names) for names in groups]
        for session in "sess1", "sess2":
            truth[(*above, speaker, *[session] * has_sessions, session + "a")] = speaker
    assert find_speakers(dict.fromkeys(truth, ""), None).names == truth
