"""Limits, fuzzing, and what another's data dir may not do."""

import contextlib
import gzip
import io
import os
import random
import struct
import tracemalloc

import av
import kaldiio
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError
from asvadv.cli.main import main
from asvadv.corpora import avspoof, voxceleb
from asvadv.corpora.face_tracks import read_track
from asvadv.corpora.video_map import read_video_map
from asvadv.data import DataDir, FeatureStore, read_ark, read_audio
from asvadv.data.class_list import read_labels
from asvadv.data.keys import ASV, CM
from asvadv.data.score_files import ScoreFile
from asvadv.files import file_name, read_text
from asvadv.report.results import Results
from asvadv.report.text import as_text

ROUNDS = int(os.environ.get("ASVADV_FUZZ_ROUNDS", "150"))
JUNK = [
    *b'\0 \n \r \t , ; " | # [ ] ( - . / : e nan inf 1e999 -1 \xff \xc2\xb2 null {}'.split(b" ")
]
JUNK += [b" ", b"9" * 30, b"9" * 5000, b"x" * 300, b"\xff\xff\xff\x7f", b"\xef\xbb\xbf"]


def mutated(content, dice):
    content = bytearray(content)
    for _ in range(dice.randint(1, 3)):
        place = dice.randrange(min(len(content), dice.choice([64, 10**6])) + 1)
        new = dice.choice(
            [b"", dice.choice(JUNK), dice.randbytes(1), content[: dice.randrange(40)]]
        )
        content[place : place + dice.choice([0, 1, len(new), 12, dice.randrange(500)])] = new
    return content


def fuzz(path, read):
    whole, dice, refused = path.read_bytes(), random.Random(path.name), 0
    read(path)
    for _ in range(ROUNDS):
        path.write_bytes(mutated(whole, dice))
        try:
            read(path)
        except AsvadvError:
            refused += 1
    assert refused


def ark_bytes(**options):
    file = io.BytesIO()
    vectors = {} if options else {"v": np.ones(3), "i": np.arange(3, dtype=np.int32)}
    kaldiio.save_ark(file, {"m": np.ones((9, 2), "f"), **vectors}, **options)
    return file.getvalue()


TRIALS = "".join(f"{n % 2} id1000{n}/a/1.wav id1001{n}/b/2.wav\n" for n in range(6))
KEY = "".join(f"LA_1 LA_T_0{n} - {'A01 spoof' if n % 2 else '- bonafide'}\n" for n in range(6))
SCORES = "".join(f"LA_T_0{n},{n / 7}\n" for n in range(6))
ROW = '{"system": "a", "attack": "none", "defense": "none", "eps": 0, "metric": "m", "value": 1}'
PARSERS = {
    "binary.ark": (ark_bytes(), lambda p: dict(read_ark(p))),
    "small.ark": (ark_bytes(compression_method=2), lambda p: dict(read_ark(p))),
    "text.ark": (ark_bytes(text=True), lambda p: dict(read_ark(p))),
    "feats.scp": ("m binary.ark:2\n", lambda p: dict(FeatureStore(p))),
    "key": (KEY, lambda p: ScoreFile(p.with_name("scores"), CM, p).trials()),
    "scores": (SCORES, lambda p: ScoreFile(p, CM, p.with_name("key")).trials()),
    "labelled": (TRIALS.replace("\n", " 0.5\n"), lambda p: ScoreFile(p, ASV).trials()),
    "trials": (TRIALS, voxceleb.read_trials),
    "meta": ("ID\tSet\nid10001\tdev\nid10002\ttest\n", voxceleb.read_test_speakers),
    "track": ("FRAME X Y W H\n1 2 3 4 5\n3 2 3 4 5\n", read_track),
    "videos.txt": ("m001/sess1 key\nf002/sess2 scores\n", read_video_map),
    "labels": ("'ann' => 0\n'bob' => 1\n", read_labels),
    "dev-attack-list.txt": ("attacks/replay/male/m001/a.wav\n", None),
    "dev-real-list.txt": (
        "genuine/male/m001/sess1/a.wav\ngenuine/male/m001/sess1/b.wav\n",
        lambda p: avspoof.Release.find(p.parent, None).read("dev"),
    ),
    "results.json": (
        f'{{"format": 1, "rows": [{ROW}]}}',
        lambda p: as_text({p.parent: Results.read(p.parent)}),
    ),
}


@pytest.mark.parametrize("name", [name for name, (_, read) in PARSERS.items() if read])
def test_a_damaged_file_gives_our_error_or_none(tmp_path, name):
    for other, (content, _) in PARSERS.items():
        (tmp_path / other).write_bytes(content.encode() if isinstance(content, str) else content)
    fuzz(tmp_path / name, PARSERS[name][1])


@pytest.mark.parametrize("name", ["wav.scp", "segments", "utt2spk", "utt2dur", "spk2utt", "trials"])
def test_a_damaged_data_dir_gives_our_error_or_none(data_dir, name):
    (data_dir / "segments").write_text("a ann-1 0 0.25\nb bob-1 0.1 -1\n")
    (data_dir / "utt2spk").write_text("a ann\nb bob\n")
    (data_dir / "trials").write_text("a b nontarget\nann a target\n")
    (data_dir / "utt2dur").write_text("a 0.25\nb 0.4\n")
    DataDir.read(data_dir).write(data_dir)
    # With the temporary folder's name in it, each run would damage it differently.
    (data_dir / "wav.scp").write_text("ann-1 ann-1.wav\nbob-1 ./bob-1.wav\n")

    def load(path):
        data = DataDir.read(path.parent)
        return [data.load_audio(utterance.id) for utterance in data]

    fuzz(data_dir / name, load)


def write_sound(path, samples):
    if path.suffix != ".m4a":
        return soundfile.write(path, samples, 16000)
    with av.open(path, "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream("aac", rate=16000, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None].astype("f"), "fltp", "mono")
        frame.rate = 16000
        container.mux([*stream.encode(frame), *stream.encode(None)])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mp3", "a.m4a"])
def test_damaged_audio_gives_our_error_or_none_and_half_a_file_is_refused(tmp_path, speech, name):
    path = tmp_path / name
    write_sound(path, speech)
    whole = path.read_bytes()
    fuzz(path, read_audio)
    path.write_bytes(whole[: len(whole) * 2 // 3])
    with pytest.raises(AsvadvError, match=name):
        read_audio(path)


@contextlib.contextmanager
def refused_in_little_memory(match):
    tracemalloc.start()
    try:
        with pytest.raises(AsvadvError, match=match):
            yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_an_endless_line_and_a_huge_file_are_refused(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"a b\n") + 500 * gzip.compress(b"x" * 10**6))
    with refused_in_little_memory(r"bomb\.gz:2: the line is over the limit of 1 MiB"):
        read_text(tmp_path / "bomb.gz")
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(3 << 30)
    with refused_in_little_memory("over the limit of 2 GiB"):
        read_text(tmp_path / "sparse")


@pytest.mark.parametrize(("rows", "match"), [(2**30, "over the limit"), (2**20, "cut short")])
def test_an_arks_sizes_are_not_believed(tmp_path, rows, match):
    (tmp_path / "a.ark").write_bytes(b"k \0BFM " + struct.pack("<bibi", 4, rows, 4, 200))
    with refused_in_little_memory(match):
        dict(read_ark(tmp_path / "a.ark"))


def test_a_recording_of_days_or_at_1_hz_is_refused(tmp_path, speech):
    soundfile.write(tmp_path / "a.flac", speech, 16000)
    content = bytearray((tmp_path / "a.flac").read_bytes())
    content[22:26] = b"\xff" * 4  # the count of samples
    (tmp_path / "a.flac").write_bytes(content)
    with refused_in_little_memory("over the limit of 6 hours"):
        read_audio(tmp_path / "a.flac")
    soundfile.write(tmp_path / "a.wav", speech, 1)
    with refused_in_little_memory("sample rate of 1 Hz"):
        read_audio(tmp_path / "a.wav")


def test_a_command_in_feats_scp_runs_only_when_allowed(data_dir, monkeypatch, capsys):
    monkeypatch.chdir(data_dir)
    (data_dir / "feats.scp").write_text("ann-1 touch ran; echo '[ 1 2 ]' |\n")
    with pytest.raises(AsvadvError, match=r"feats\.scp:1: .*--allow-pipes"):
        FeatureStore("feats.scp")
    assert main(["data", "validate", "."]) == 0 and "--allow-pipes" in capsys.readouterr().out
    assert not (data_dir / "ran").exists()
    assert FeatureStore("feats.scp", allow_pipes=True)["ann-1"].tolist() == [1, 2]


@given(st.sets(st.text(min_size=1) | st.text("名./-", min_size=1, max_size=200), max_size=5))
def test_any_id_is_one_visible_file_name_of_its_own(ids):
    names = set(map(file_name, ids))
    assert len(names) == len(ids)
    assert all(name[0] not in ".-" and "/" not in name and len(name) < 200 for name in names)


@pytest.mark.parametrize(("name", "row"), [("utt2spk", "eve Eve"), ("trials", "zed zoe target")])
def test_a_damaged_first_row_is_no_title(data_dir, name, row):
    (data_dir / "trials").write_text("ann-1 bob-1 nontarget\n")
    (data_dir / name).write_text(f"{row}\n{(data_dir / name).read_text()}")
    with pytest.raises(AsvadvError, match=f"{name}:1: "):
        DataDir.read(data_dir)


@pytest.mark.parametrize(
    ("above", "between", "quote"),
    [
        ("", ",", ""),
        ("", ", ", ""),
        ("id;value\n", ";", '"'),
        ("Our test set, of 2024\nid\tx\n", "\t", '"'),
    ],
)
def test_tables_from_a_spreadsheet_read_as_clean_ones(data_dir, above, between, quote):
    (data_dir / "trials").write_text("ann-1 bob-1 nontarget\nann ann-2 target\n")
    (data_dir / "utt2label").write_text("".join(f"{u.id} spoof\n" for u in DataDir.read(data_dir)))
    clean = DataDir.read(data_dir)
    for name in "wav.scp", "utt2spk", "utt2label", "trials":
        lines = (data_dir / name).read_text().splitlines()
        rows = (line.split(maxsplit=1 if name == "wav.scp" else -1) for line in lines)
        text = "\r\n".join(between.join(f"{quote}{cell}{quote}" for cell in row) for row in rows)
        (data_dir / name).write_text(above + text, encoding="utf-16")
    saved = DataDir.read(data_dir)
    assert list(saved) == list(clean) and saved.trials == clean.trials
