import gzip
import json

import numpy as np
import pytest
import soundfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from speechbrain.dataio import dataio

from asvadv import AsvadvError
from asvadv.cli.main import main
from asvadv.corpora.corpus import open_corpus
from asvadv.corpora.reading import Reading

SOUND = np.random.default_rng(0).integers(-9000, 9000, (16000, 2)).astype(np.int16)
LEFT, RIGHT = SOUND.T / np.float32(32768)
CSV = "ID,duration,wav,start,stop,spk_id\na,1.0,$data_root/wav/m.wav,800,4000,ann\nb,1.0,$data_root/wav/m.wav,0,16000,bob\n"  # noqa: E501


@pytest.fixture
def root(tmp_path):
    (tmp_path / "wav").mkdir()
    soundfile.write(tmp_path / "wav/m.wav", SOUND[:, 0], 16000)
    soundfile.write(tmp_path / "wav/s.wav", SOUND, 16000)
    soundfile.write(tmp_path / "wav/slow.wav", SOUND[:, 0], 8000)
    return tmp_path


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def opened(path, text, task=None, **options):
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return open_corpus(path, task, Reading(**options))


def heard(corpus):
    return {u.id: (u.speaker, corpus.data.load_audio(u.id).tolist()) for u in corpus.data}


def test_speechbrains_forms_give_what_speechbrain_reads(root):
    spans = {"a": ("ann", 800, 4000), "b": ("bob", 1200, 1200)}
    content = {
        key: {"wav": {"file": "{data_root}/wav/m.wav", "start": a, "stop": b}, "spk_id": name}
        for key, (name, a, b) in spans.items()
    }
    found = heard(opened(root / "m.json", json.dumps(content, indent=2)))
    theirs = dataio.load_data_json(root / "m.json", {"data_root": str(root)})
    assert found == {
        k: (v["spk_id"], dataio.read_audio(v["wav"]).tolist()) for k, v in theirs.items()
    }
    assert heard(opened(root / "m.csv", CSV)) == {"a": found["a"], "b": ("bob", LEFT.tolist())}


@pytest.mark.parametrize(
    "row, span",
    [("2,8000,12000", (1.0, 1.5)), ("2,0.5,1.25", (0.5, 1.25)), ("1,1,2", (1.0, 2.0))],
)
def test_start_and_stop_count_samples_at_the_files_rate_or_seconds(root, row, span):
    [found] = opened(root / "m.csv", f"wav,duration,start,stop\nwav/slow.wav,{row}\n").data
    assert (found.start, found.end) == span


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace("1.0", "1,0").encode("utf-8-sig"),
        lambda text: ("My test set,,\n\n" + text.replace("\nb", "\n,,,,,\nb")).encode(),
        lambda text: text.replace("ID,duration,wav", "Id,Duration,WAV").replace(",", "\t").encode(),
        lambda text: gzip.compress(text.replace("/", "\\").encode()),
    ],
)
def test_a_table_reads_alike_as_people_save_it(root, saved):
    clean = list(opened(root / "m.csv", CSV).data)
    (root / "m.csv").write_bytes(saved(CSV))
    assert list(open_corpus(root / "m.csv").data) == clean


def test_nemos_label_is_the_speaker_or_the_class(root):
    rows = [
        {"audio_filepath": "wav/m.wav", "offset": 0.25, "duration": 0.5, "label": "Ann Lee"},
        {"audio_filepath": "wav/m.wav", "offset": 0, "duration": 0.997, "label": 7},
    ]
    found = sorted(heard(opened(root / "m.json", lines(*rows), "sid")).values())
    assert found == [("7", LEFT.tolist()), ("Ann_Lee", LEFT[4000:12000].tolist())]
    rows = [row | {"label": label} for row, label in zip(rows, ("Fake", "bona-fide"), strict=True)]
    corpus = opened(root / "m.json", lines(*rows), "cm")
    assert [u.label for u in corpus.data] == ["bonafide", "spoof"] and not corpus.speakers


def recording(name, *sources):
    listed = [{"type": kind, "channels": own, "source": source} for kind, own, source in sources]
    return {"id": name, "sources": listed, "sampling_rate": 16000, "duration": 1.0}


def supervision(name, start, channel, **more):
    span = {"start": start, "duration": 0.25, "channel": channel}
    return {"id": name, "recording_id": "call", **span, "speaker": name.upper(), **more}


CALL = recording("call", ("file", [0, 1], "wav/s.wav"))
CUT = {"id": "cut", "start": 0.5, "duration": 0.5, "channel": [0, 1], "recording": CALL}


def test_lhotses_recordings_and_cuts_give_the_supervised_spans(root):
    expected = {"a": ("A", LEFT[8000:12000].tolist()), "b": ("B", RIGHT[12000:].tolist())}
    other = recording("unused", ("file", [0], "wav/m.wav"))
    (root / "x_recordings_dev.jsonl").write_text(lines(CALL, other))
    spans = lines(supervision("a", 0.5, 0), supervision("b", 0.75, 1))
    corpus = opened(root / "x_supervisions_dev.jsonl.gz", spans)
    assert heard(corpus) == heard(open_corpus(root / "x_recordings_dev.jsonl")) == expected
    assert "unused" in corpus.warnings[0] and len(corpus.sources) == 2
    cut = CUT | {"supervisions": [supervision("a", 0, 0), supervision("b", 0.25, 1, duration=9)]}
    (root / "lhotse").mkdir()
    assert heard(opened(root / "lhotse/cuts.jsonl.gz", lines(cut))) == expected
    assert heard(open_corpus(root / "lhotse")) == expected


def test_a_command_runs_only_if_it_is_allowed(root, capsys):
    sources = ("file", [0], "wav/m.wav"), ("command", [1], f"tee {root}/ran < {root}/wav/m.wav")
    cut = CUT | {"channel": 1, "recording": recording("call", *sources), "supervisions": []}
    with pytest.raises(AsvadvError, match="--allow-pipes"):
        heard(opened(root / "cuts.jsonl", lines(cut)))
    assert not main(["data", "validate", str(root / "cuts.jsonl")])
    assert "--allow-pipes" in capsys.readouterr().out and not (root / "ran").exists()
    corpus = opened(root / "cuts.jsonl", lines(cut), allow_pipes=True)
    assert heard(corpus)["cut"][1] == LEFT[8000:].tolist()


def test_the_root_is_asked_for_where_it_cannot_be_found(root, tmp_path_factory):
    path = tmp_path_factory.mktemp("elsewhere") / "m.csv"
    with pytest.raises(AsvadvError, match=r"m\.csv:2: .*\$data_root stands for with --audio-root"):
        opened(path, CSV)
    assert len(opened(path, CSV, audio_root=root).data) == 2


SPED = CALL | {"transforms": [{"name": "Speed"}]}


@pytest.mark.parametrize(
    "text, cause",
    [
        (CSV.replace("\nb,", "\na,"), r"m:3: 'a' is already listed at .*m:2"),
        (CSV.replace("m.wav,0", "gone.wav,0"), "m:3: no such audio file; 1 of 2"),
        (CSV.replace("4000", "400"), "m:2: 800 to 400.* is not a span"),
        (CSV.replace("4000", '"4,000"'), "m:2: the comma .* is ambiguous"),
        (CSV.replace(",ann", ""), "m:2: has 5 field"),
        (CSV.replace(",ann", ',"ann'), "m:2: a quotation mark is not closed"),
        (CSV.replace(",ann", ","), "no speaker for 1 utterance"),
        ("LA_0010 LA_E_1 - - bonafide\n", "not a manifest.*--protocol"),
        ('{"audio_filepath": "wav/m.wav"}\n\n{"audio_filepath": }', "m:3: not JSON"),
        ('{"a": {"wav": "wav/m.wav"}, "a": {"wav": "wav/s.wav"}}', "'a' is listed twice"),
        (lines({"id": "x", "tracks": [], "type": "MixedCut"}), "m:1: .*save_audios"),
        (lines(CUT | {"recording": SPED, "supervisions": []}), "transform Speed"),
        (lines(CUT | {"channel": 2, "supervisions": []}), r"channels \[2\]"),
        (lines(supervision("a", 0, 0)), "put their recordings beside it"),
    ],
)
def test_a_fault_is_named_with_its_place(root, text, cause):
    with pytest.raises(AsvadvError, match=cause):
        opened(root / "m", text, "sid")


FIELDS = (
    "wav audio_filepath file start stop offset duration channel id supervisions recording sources "
    "source channels type custom label"
)
KEYS = st.sampled_from(FIELDS.split())
LEAVES = st.none() | st.integers(-2, 9) | st.floats() | st.sampled_from(["wav/m.wav", "file", "\0"])
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner), max_leaves=5
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None)
@given(
    st.sampled_from([{}, {"wav": "wav/m.wav"}, CALL, CUT | {"supervisions": []}]),
    st.dictionaries(KEYS, VALUES, max_size=3),
)
def test_any_json_is_read_or_refused(root, base, changes):
    try:
        assert len(opened(root / "m.jsonl", lines(base | changes)).data) >= 1
    except AsvadvError as error:
        assert "m.jsonl" in str(error)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("start_ms,end_ms", "1000,1500"),
        ("start_sec,end_sec", "1,1.5"),
        ("offset_ms,duration_ms", "1000,500"),
        ("start,duration", "1,0.5"),
    ],
)
def test_a_span_may_state_its_unit_or_its_duration_and_a_key_may_be_the_id(
    tmp_path, headings, cells
):
    soundfile.write(tmp_path / "a.wav", np.zeros(32000), 16000)
    (tmp_path / "list.csv").write_text(f"key,wav,spk,{headings}\nu1,a.wav,ann,{cells}\n")
    [u] = open_corpus(tmp_path / "list.csv").data
    assert (u.id, u.speaker, u.label, u.start, u.end) == ("u1", "ann", None, 1, 1.5)
