import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.corpora import librispeech
from asvadv.data import Utterance


def corpus(counts):
    return [
        Utterance(f"{speaker}-{n % 3}-{n // 3:04d}", str(speaker), "")
        for speaker, count in enumerate(counts)
        for n in range(count)
    ]


@given(st.lists(st.integers(1, 130), min_size=1, max_size=6))
def test_the_split_is_90_10_within_each_speaker_whatever_the_order(counts):
    train, test = librispeech.split(corpus(counts), 0.1)
    assert sorted(u.id for u in train + test) == sorted(u.id for u in corpus(counts))
    assert (train, test) == librispeech.split(corpus(counts)[::-1], 0.1)
    for speaker, count in enumerate(counts):
        held = sum(u.speaker == str(speaker) for u in test)
        assert held == (count > 1) if count < 10 else abs(held - count / 10) <= 0.5
    testable = sum(count > 1 for count in counts)
    assert len({u.speaker for u in test[:testable]}) == testable


def test_a_cap_keeps_the_speakers_with_most_utterances():
    assert {u.speaker for u in librispeech.keep_speakers(corpus([2, 9, 1, 5]), 2)} == {"1", "3"}


def test_the_root_may_be_the_corpus_its_parent_or_a_subset(tmp_path):
    subset = librispeech.synthesize(tmp_path, 2, 3, 0.3, seed=0)
    (subset / "9001/0/._9001-0-0000.flac").write_bytes(b"litter")
    (subset / "9001/loop").symlink_to(subset)
    for root in (tmp_path, subset.parent, subset):
        assert len(librispeech.find_utterances(root)) == 6
        assert librispeech.find_subset(root, "synthetic") == subset
    with pytest.raises(AsvadvError, match="no folder 'train-clean-100'"):
        librispeech.find_subset(subset.parent, "train-clean-100")
    (subset / "9001/0/take 2.flac").touch()
    with pytest.raises(AsvadvError, match=r"take 2\.flac"):
        librispeech.find_utterances(subset)


def test_real_librispeech_splits_into_720_and_80(real_data):
    found = librispeech.find_utterances(real_data / "LibriSpeech/test-clean")
    assert [len(part) for part in librispeech.split(found, 0.1)] == [720, 80]
    assert len(librispeech.by_speaker(librispeech.find_utterances(real_data / "LibriSpeech"))) == 68
