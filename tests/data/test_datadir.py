import json
import shlex

import kaldiio
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.cli.main import main
from asvadv.data import DataDir, Trial, Utterance, read_ark, read_audio
from asvadv.data.datasets import RandomCrops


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
        ("ann-1 0 1 A", "'A' is not a channel"),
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


def test_segments_name_a_channel_which_crops_and_writing_keep(tmp_path, speech):
    sides = np.stack([speech, speech[::-1]], 1)
    soundfile.write(tmp_path / "call.wav", sides, 16000, "FLOAT")
    (tmp_path / "wav.scp").write_text("call call.wav\n")
    (tmp_path / "segments").write_text("a call 0 1 0\nb call 0.5 -1 1\nc call 0 1\n")
    (tmp_path / "utt2spk").write_text("a ann\nb bob\nc cy\n")
    DataDir.read(tmp_path).write(tmp_path / "copy")
    data = DataDir.read(tmp_path / "copy")
    np.testing.assert_array_equal(data.load_audio("a"), sides[:, 0])
    np.testing.assert_array_equal(data.load_audio("b"), sides[8000:, 1])
    assert data["c"].channel is None and not data.warnings
    crop = RandomCrops(DataDir([data["b"]]), 0.1)[0]["sig"].numpy()
    assert crop.tobytes() in sides[8000:, 1].tobytes()
    DataDir([Utterance("a", "ann", data["a"].audio, channel=0)]).write(tmp_path / "whole")
    np.testing.assert_array_equal(DataDir.read(tmp_path / "whole").load_audio("a"), sides[:, 0])


def test_validate_warns_of_a_call_whose_sides_were_averaged(tmp_path, speech, capsys):
    soundfile.write(tmp_path / "call.wav", np.stack([speech, speech[::-1]], 1), 8000)
    DataDir([Utterance("a", "ann", str(tmp_path / "call.wav"))]).write(tmp_path)
    assert main(["data", "validate", str(tmp_path), "--json"]) == 0
    [warning] = json.loads(capsys.readouterr().out)["warnings"]
    assert "unlike channels" in warning and "fifth field of segments" in warning


@pytest.mark.parametrize("kind", [None, "wav", "flac"])
def test_audio_in_an_ark_is_read(tmp_path, speech, monkeypatch, kind):
    pcm = (speech * 32768).astype(np.int16)
    options = {"write_function": "soundfile", "write_kwargs": {"format": kind}} if kind else {}
    monkeypatch.chdir(tmp_path)
    entries = {"a": (16000, pcm[:5000]), "b": (16000, pcm[5000:])}
    kaldiio.save_ark("wav.ark", entries, scp="wav.scp", **options)
    (tmp_path / "utt2spk").write_text("a ann\nb bob\n")
    monkeypatch.chdir(tmp_path.parent)
    data = DataDir.read(tmp_path)
    np.testing.assert_array_equal(data.load_audio("a"), pcm[:5000] / 32768)
    np.testing.assert_array_equal(read_audio(data["b"].audio, 0.1, 0.2), pcm[6600:8200] / 32768)
    with pytest.raises(AsvadvError, match=r"wav\.ark:3: no recording starts"):
        read_audio(f"{tmp_path}/wav.ark:3")
    with pytest.raises(AsvadvError, match="is audio"):
        dict(read_ark(tmp_path / "wav.ark"))
    (tmp_path / "wav.ark").write_bytes((tmp_path / "wav.ark").read_bytes()[:-900])
    with pytest.raises(AsvadvError, match=r"utterance 'b': .*wav\.ark:"):
        data.load_audio("b")


@pytest.mark.parametrize(
    "text",
    [
        "1 ann-1 ann-2\n0 ann-1 bob-1\n",
        "target ann-1 ann-2\nnontarget ann-1 bob-1\n",
        "label,enrol,test\n1,ann-1,ann-2\n0,ann-1,bob-1\n",
        "1 ann/1.wav ann/2.wav\n0 ann/1.wav bob/1.m4a\n",
        "ann/1.wav ann/2.wav 1\nann-1 bob-1 0\n",
    ],
)
def test_trials_may_be_as_voxceleb_lists_them(data_dir, text):
    (data_dir / "trials").write_text(text)
    assert DataDir.read(data_dir).trials == [("ann-1", "ann-2", True), ("ann-1", "bob-1", False)]
    (data_dir / "trials").write_text(text + text.splitlines()[-1].replace("bob", "eve"))
    with pytest.raises(AsvadvError, match=r"trials:\d: 'eve.*' is not an utterance"):
        DataDir.read(data_dir)


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("wav.scp", "a my take.wav 3.2"),
        ("wav.scp", "a\tmy take.wav\tann"),
        ("wav.scp", "a,my take.wav,3.2"),
        ("wav.scp", "a ann my take.wav"),
        ("wav.scp", "a /elsewhere/a.flac 16000"),
        ("wav.scp", "a sox a.wav -t wav -"),
        ("utt2label", "a spoof A01"),
        ("utt2label", "a - bonafide"),
        ("utt2label", "a bona fide -"),
        ("utt2label", "a\tmale\tadult"),
        ("utt2label", "a;male;adult"),
    ],
)
def test_an_extra_column_is_refused(tmp_path, table, line):
    (tmp_path / "my take.wav").touch()
    for name, text in {"wav.scp": "a my take.wav", "utt2spk": "a ann", table: line}.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(AsvadvError, match=f"{table}:1: .*extra column"):
        DataDir.read(tmp_path)


@pytest.mark.parametrize("name", ["my take.wav", "a.wav copy", "one, two; three.wav", "a.wav:1"])
@pytest.mark.parametrize("quote", ["", '"'])
def test_a_path_may_hold_spaces_and_commas(tmp_path, name, quote):
    for each in name, "a.wav":
        (tmp_path / each).touch()
    (tmp_path / "wav.scp").write_text(f"a {quote}{name}{quote}\n")
    (tmp_path / "utt2spk").write_text("a ann\n")
    assert DataDir.read(tmp_path)["a"].audio == str(tmp_path / name)


@pytest.mark.parametrize(
    ("label", "is_doubtful"),
    [("bona fide", False), ("real replay", False), ('"so"', False), ("text to speech", True)],
)
def test_a_label_of_several_words_is_read_back(tmp_path, label, is_doubtful):
    DataDir([Utterance("a", "ann", "a.wav", label=label)]).write(tmp_path)
    data = DataDir.read(tmp_path)
    assert data["a"].label == label
    assert ["utt2label:1" in warning for warning in data.warnings] == [True] * is_doubtful


@pytest.mark.parametrize(
    ("labels", "is_column"),
    [
        (["real speech", "replay spoof"], False),
        (["bonafide", "spoof A01"], False),
        (["natural", "tts 1.5"], False),
        (["bonafide -", "spoof A01"], True),
    ],
)
def test_stored_labels_without_quotes_still_open(tmp_path, labels, is_column):
    DataDir([Utterance(key, "ann", "a.wav") for key in "ab"]).write(tmp_path)
    (tmp_path / "utt2label").write_text("a {}\nb {}\n".format(*labels))
    if is_column:
        with pytest.raises(AsvadvError, match="extra column"):
            DataDir.read(tmp_path)
    else:
        data = DataDir.read(tmp_path)
        assert [u.label for u in data] == labels and "one label" in data.warnings[0]
