import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.corpora import voxceleb
from asvadv.corpora.audio_index import AudioIndex
from asvadv.corpora.speaker_folders import find_utterances
from asvadv.corpora.trials import balanced_sample, make_trials, split_speakers
from asvadv.data import Trial, Utterance


def match_entries(entries, ids):
    index = AudioIndex(Utterance(key, "", f"/audio/{key}.wav") for key in ids)
    return {entry: named[0].id for entry, named in index.match(entries).items()}


def corpus(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.mark.parametrize(
    "names, expected",
    [
        (["ann/1.wav", "bob b/day/1.FLAC", "ann/._1.wav", "ann/a.txt"], ["ann-1", "bob_b-day-1"]),
        (["x/y/ann/1.wav", "x/y/ann/1.flac", "x/y/bob/1.mp3"], ["ann-1", "bob-1"]),
        (
            ["dev/wav/id10001/a-b/00001.wav", "id00012/c/1.m4a"],
            ["id00012-c-1", "id10001-a-b-00001"],
        ),
        (
            ["test/19/198/19-198-0000.flac", "train/26/4/26-4-0001.flac"],
            ["19-198-0000", "26-4-0001"],
        ),
    ],
)
def test_speakers_are_found_in_each_layout(tmp_path, names, expected):
    found = sorted(find_utterances(corpus(tmp_path, *names)), key=lambda u: u.id)
    assert [(u.id, u.speaker) for u in found] == [(key, key.split("-")[0]) for key in expected]


def test_the_depth_can_be_given_and_loose_files_are_named(tmp_path):
    corpus(tmp_path, "train/ann/1.wav", "test/bob/1.wav")
    assert {u.speaker for u in find_utterances(tmp_path, speaker_depth=2)} == {"ann", "bob"}
    with pytest.raises(AsvadvError, match=r"in no speaker's folder.*stray\.wav"):
        find_utterances(corpus(tmp_path, "stray.wav"))


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.integers(2, 12), st.integers(0, 99))
def test_drawn_trials_are_true_distinct_and_repeatable(sizes, per_utterance, seed):
    speaker = {f"{s}-{n}": str(s) for s, size in enumerate(sizes) for n in range(size)}
    utterances = [Utterance(key, name, "") for key, name in speaker.items()]
    trials = make_trials(utterances, per_utterance, seed)
    assert trials == make_trials(utterances[::-1], per_utterance, seed)
    assert all(same == (speaker[a] == speaker[b]) and a != b for a, b, same in trials)
    assert len({frozenset(trial[:2]) for trial in trials}) == len(trials)
    assert any(trial.is_target for trial in trials) == (max(sizes) > 1)
    sample = balanced_sample(trials, 6)
    assert 2 * sum(trial.is_target for trial in sample) == len(set(sample)) <= 6


def test_a_list_in_either_form_finds_its_files(tmp_path):
    (tmp_path / "vox").write_text("1 a/b/1.wav a/c/2.wav\r\n0\ta/b/1.wav\t/x/d/e/f/3.flac")
    (tmp_path / "kaldi").write_text("a-b-1 a-c-2 target\na-b-1 d-e-f-3 nontarget\n")
    for name in "vox", "kaldi":
        trials, warnings = voxceleb.read_trials(tmp_path / name)
        ids = match_entries({key for trial in trials for key in trial[:2]}, {"a-b-1", "d-e-f-3"})
        found = [Trial(ids.get(a), ids.get(b), same) for a, b, same in trials]
        assert found == [("a-b-1", None, True), ("a-b-1", "d-e-f-3", False)] and not warnings
    assert match_entries(["19/198/19-198-0.flac"], {"19-198-0"}) == {
        "19/198/19-198-0.flac": "19-198-0"
    }


@given(st.integers(0, 30), st.integers(0, 30), st.integers(0, 3))
def test_splits_share_no_speaker_and_extra_ones_are_never_tested(own, extra, named):
    own, extra = ({f"{tag}{n}": [0, 0] for n in range(k)} for tag, k in (("o", own), ("x", extra)))
    named = set(list(own)[:named])
    train, dev, test = split_speakers(own, extra, named, 4, seed=0)
    assert sorted([*train, *dev, *test]) == sorted([*own, *extra])
    assert (
        test <= own.keys() and (len(test) >= 2) == (len(own) >= 2) and (named <= test or not test)
    )
    assert len(dev) in (0, 2, 3, 4) and (len(train) >= 2 or not dev)
    if len(own) >= 10:
        assert dev and dev <= own.keys() and own.keys() & train


def test_metadata_columns_may_come_in_any_order(tmp_path):
    (tmp_path / "meta").write_text("Set;ID;Note\nTest;id10270;a\ndev;id10001;b\n")
    assert voxceleb.read_test_speakers(tmp_path / "meta") == {"id10270"}


def test_the_real_lists(real_data):
    lists = real_data / "lists/VoxCeleb1"
    found = [voxceleb.read_trials(lists / name)[0] for name in voxceleb.TRIAL_LISTS]
    assert list(map(len, found)) == [37_720, 37_611]
    assert all(same == (a[:7] == b[:7]) for trials in found for a, b, same in trials)
    assert voxceleb.read_test_speakers(lists / voxceleb.METADATA) == voxceleb.TEST_SPEAKERS
