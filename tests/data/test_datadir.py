import shlex

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.data import DataDir, Trial, Utterance


def test_wav_flac_and_pipes_with_segments_have_one_dtype_and_scale(tmp_path, speech):
    pcm = (speech * 32768).astype(np.int16)
    for name in ("a.wav", "a.flac"):
        soundfile.write(tmp_path / name, pcm, 16000)
    pipe = f"cat {shlex.quote(str(tmp_path / 'a.flac'))} |"
    (tmp_path / "wav.scp").write_text(f"wav a.wav\nflac {tmp_path}/a.flac\npipe {pipe}\n")
    (tmp_path / "segments").write_text("w wav 0.25 1\nf flac 0.25 -1\np pipe 0.25 1.0\n")
    (tmp_path / "utt2spk").write_text("w ann\nf ann\np ann\n")
    data = DataDir.read(tmp_path, allow_pipes=True)
    for key in "wfp":
        assert data.load_audio(key).dtype == np.float32
        np.testing.assert_array_equal(data.load_audio(key), pcm[4000:] / 32768)


def test_reads_a_data_dir_that_kaldi_wrote(real_data):
    data = DataDir.read(real_data / "kaldi/datadir")
    first = data["lbi-3536-23268-0000"]
    assert len(data) == 3 and (first.start, first.end, first.duration) == (1.0, 20.89, 19.89)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", " \n\n  ").encode(),
        lambda text: "\n".join(line.replace(" ", "\t", 1) for line in text.split("\n")).encode(),
        lambda text: "\n".join(["# made by hand", *text.splitlines()[::-1]]).encode(),
    ],
)
def test_tables_as_people_save_them_read_like_clean_ones(data_dir, save):
    clean = list(DataDir.read(data_dir))
    for name in ("wav.scp", "utt2spk"):
        (data_dir / name).write_bytes(save((data_dir / name).read_text()))
    assert list(DataDir.read(data_dir)) == clean


@pytest.mark.parametrize(
    ("table", "added", "message"),
    [
        ("utt2spk", "ann-1 bob", r"utt2spk:7: 'ann-1' is already listed at .*utt2spk:1"),
        ("utt2spk", "eve-1 eve", "utt2spk:7: 'eve-1' is not in wav.scp"),
        ("utt2spk", "eve-1,eve", "utt2spk:7: nothing follows"),
        ("utt2spk", "\udce9 eve", "utt2spk:7: not UTF-8"),
        ("wav.scp", "eve-1 a.wav", r"utt2spk: lacks 1 utterance\(s\): eve-1 .*wav.scp:7"),
        ("spk2utt", "ann ann-1 bob-1", "spk2utt:1: utt2spk does not give 'bob-1'"),
        ("spk2utt", "ann ann-1", "spk2utt: lacks 5"),
        ("utt2label", "ann-1 spoof", "utt2label: lacks 5"),
        ("trials", "", "trials: lists no trials"),
        ("trials", "ann-1 bob-1 maybe", "trials:1: 'maybe' is neither"),
        ("trials", "ann eve-1 target", "trials:1: 'eve-1' is not an utterance"),
    ],
)
def test_tables_that_disagree_are_refused_by_file_and_line(data_dir, table, added, message):
    with (data_dir / table).open("a", errors="surrogateescape") as file:
        file.write(added + "\n")
    with pytest.raises(AsvadvError, match=message):
        DataDir.read(data_dir)


@pytest.mark.parametrize(
    ("segment", "message"),
    [
        ("ann-1 0,5 1", "'0,5' is not a number"),
        ("ann-1 1 1", "1 to 1 s is not a span"),
        ("ann-1 1", "expected '<id> <recording> <start> <end>'"),
        ("ann-9 0 1", "recording 'ann-9' is not in wav.scp"),
    ],
)
def test_bad_segments_are_refused(data_dir, segment, message):
    (data_dir / "segments").write_text(f"a {segment}\n")
    (data_dir / "utt2spk").write_text("a ann\n")
    with pytest.raises(AsvadvError, match=f"segments:1: {message}"):
        DataDir.read(data_dir)


@given(ids=st.sets(st.text("aZé名-_/$'", min_size=1, max_size=5), min_size=1, max_size=6))
def test_what_is_written_is_read_back(tmp_path_factory, ids):
    utterances = [
        Utterance(key, key[0], "/a b/é.wav", 0.5, "bona fide", "whole", 0.1 * n, 0.1 * n + 0.5)
        for n, key in enumerate(sorted(ids))
    ]
    trials = [Trial(min(ids), max(ids), False), Trial(min(ids)[0], min(ids), True)]
    folder = tmp_path_factory.mktemp("data")
    DataDir(utterances, trials).write(folder)
    data = DataDir.read(folder)
    assert list(data) == utterances and data.trials == trials


def test_an_id_with_a_space_is_refused_before_anything_is_replaced(data_dir):
    with pytest.raises(AsvadvError, match="cannot be an id"):
        DataDir([Utterance("ann 1", "ann", "a.wav")]).write(data_dir)
    assert len(DataDir.read(data_dir)) == 6
