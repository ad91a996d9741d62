import gzip

import pytest

from asvadv import AsvadvError
from asvadv.corpora.corpus import open_corpus
from asvadv.corpora.reading import Reading

TRUTH = [("S_0010", "bonafide"), ("S_0010", "spoof"), ("S_0011", "bonafide"), ("S_0011", "spoof")]


def touch(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def written(path, text):
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    "header, form",
    [
        ("", "{speaker} E_{n:04} - {attack} {label}"),
        ("", "{speaker} E_{n:04} alaw ita_tx {attack} {label} notrim eval"),
        ("", "{speaker} E_{n:04} mp3m4a vcc2020 {attack} {label} notrim eval bonafide_x - - - -"),
        ("", "{speaker} E_{n:04} F C01 1 E_0000 AC1 {attack} {label} -"),
        ("file,speaker,label\n", "E_{n:04}.wav,{speaker},{label}"),
        ("Key;Path;Speaker ID\n", "{label};C:\\data\\flac\\E_{n:04}.flac;{speaker}"),
    ],
)
def test_each_protocol_labels_a_flat_folder(tmp_path, header, form):
    touch(tmp_path, (f"flac/E_{n:04}.flac" for n in range(4)))
    rows = (
        form.format(n=n, speaker=speaker, label=label, attack="A07" if n % 2 else "-")
        for n, (speaker, label) in enumerate(TRUTH)
    )
    protocol = written(tmp_path / "key.txt", header + "\n".join(rows))
    corpus = open_corpus(tmp_path, "cm", Reading(protocol))
    assert [(u.speaker, u.label) for u in corpus.data] == TRUTH and not corpus.notes()
    with pytest.raises(AsvadvError, match=r"--protocol.*key\.txt"):
        open_corpus(tmp_path / "flac", "cm")


def test_a_row_number_is_not_taken_for_in_the_wilds_file_names(tmp_path):
    touch(tmp_path, (f"{n}.wav" for n in range(5)))
    text = ",file,speaker,label\n0,2.wav,Al B,spoof\n1,0.wav,Cy D,bona-fide\n2,1.wav,Al B,bona-fide\n3,9.wav,Al B,spoof\n"  # noqa: E501
    reading = Reading(written(tmp_path / "meta.csv", text))
    corpus = open_corpus(tmp_path, "cm", reading)
    expected = [("0", "Cy_D", "bonafide"), ("1", "Al_B", "bonafide"), ("2", "Al_B", "spoof")]
    assert [(u.id, u.speaker, u.label) for u in corpus.data] == expected
    missing, unlisted = corpus.notes()
    assert "1 of the 4" in missing and "9.wav" in missing and unlisted.endswith("3, 4.")
    speakers = open_corpus(tmp_path, "sid", reading)
    assert len(speakers.data) == 2 and "1 spoof(s) were left out" in speakers.warnings[-1]


def test_a_subset_chooses_a_phase_and_pooling_is_told(tmp_path):
    touch(tmp_path, (f"LA_E_{n:04}.flac" for n in range(8)))
    rows = (
        f"LA_0010 LA_E_{n:04} alaw ita_tx A07 {TRUTH[n % 2][1]} notrim {'eval' if n < 6 else 'progress'}\n"  # noqa: E501
        for n in range(8)
    )
    protocol = written(tmp_path / "trial_metadata.txt", "".join(rows))
    assert "--subset" in open_corpus(tmp_path, "cm", Reading(protocol)).warnings[0]
    chosen = open_corpus(tmp_path, "cm", Reading(protocol, subset="progress"))
    dev = Reading(protocol, subset="eval").for_dev(None, None, "progress", None)
    assert list(open_corpus(tmp_path, "cm", dev).data) == list(chosen.data)
    assert [u.id for u in chosen.data] == ["LA_E_0006", "LA_E_0007"] and not chosen.warnings


def test_numbered_labels_need_the_user_to_say_which_is_bona_fide(tmp_path):
    touch(tmp_path, (f"u{n}0.wav" for n in range(4)))
    path = written(tmp_path / "key.csv", "file,label\nu00.wav,0\nu10.wav,1\nu20.wav,1\nu30.wav,0\n")
    with pytest.raises(AsvadvError, match="--bonafide-label"):
        open_corpus(tmp_path, "cm", Reading(path))
    for source, protocol in (tmp_path, path), (path, None):
        data = open_corpus(source, "cm", Reading(protocol, bonafide_label="0")).data
        assert [u.label for u in data] == ["bonafide", "spoof", "spoof", "bonafide"]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a/01.wav bonafide\nb/01.wav spoof\na/01 spoof\n", r"key:3: .*bonafide on line 1"),
        ("01.wav bonafide\n02.wav spoof\n", "key:1: '01.wav' could be any of 2"),
        ("E_10 bonafide\nE_20 spoof\n", "none of its utterances, such as 'E_10'"),
    ],
)
def test_a_protocol_that_does_not_fit_is_refused(tmp_path, text, cause):
    touch(tmp_path, ["a/01.wav", "b/01.wav", "b/02.wav"])
    with pytest.raises(AsvadvError, match=cause):
        open_corpus(tmp_path, "cm", Reading(written(tmp_path / "key", text)))


def test_a_missing_file_is_not_replaced_by_another_of_its_name(tmp_path):
    touch(tmp_path, ["wav/id10001/a/01.m4a", "wav/id10001/b/01.m4a", "wav/id10002/a/01.m4a"])
    text = "1 id10001/a/01.wav id10001/b/01.wav\n0 id10001/a/01.wav /x/id10002/a/01.wav\n0 id10001/a/01.wav id10003/a/01.wav\n"  # noqa: E501
    path = written(tmp_path / "list.txt", text)
    assert "list.txt" in open_corpus(tmp_path / "wav", "asv").notes()[0]
    corpus = open_corpus(tmp_path, "asv", Reading(trials=path))
    enrol = "id10001-a-01"
    assert corpus.data.trials == [(enrol, "id10001-b-01", True), (enrol, "id10002-a-01", False)]
    assert corpus.missing == ["id10003/a/01.wav"] and "2 of 3 trials" in corpus.warnings[0]
    path.rename(tmp_path / "trials")
    assert open_corpus(tmp_path, "asv").data.trials == corpus.data.trials


@pytest.mark.parametrize("form", ["{} {} {} {}", "{} {} F {} {}"])
def test_speakers_are_enrolled_by_their_lists(tmp_path, form):
    touch(tmp_path, (f"flac/D_{n}.flac" for n in range(10, 18)))
    rows = [
        ("S_01", "D_10", "bonafide", "target"),
        ("S_02", "D_10", "bonafide", "nontarget"),
        ("S_02", "D_11", "A01", "spoof"),
        ("S_02", "D_12", "bonafide", "target"),
    ]
    trials = written(tmp_path / "trl", "\n".join(form.format(*row) for row in rows))
    with pytest.raises(AsvadvError, match=r"'S_01'.*--enrolments"):
        open_corpus(tmp_path, "asv", Reading(trials=trials))
    lists = [
        written(tmp_path / "f", "S_01 D_13,D_14\n"),
        written(tmp_path / "m", "S_02\tD_15,D_16"),
    ]
    corpus = open_corpus(tmp_path, "asv", Reading(protocol=trials, enrolments=lists))
    assert corpus.data.trials == [(a, b, kind == "target") for a, b, _, kind in rows if b != "D_11"]
    assert [u.id for u in corpus.data if u.speaker == "S_02"] == ["D_15", "D_16"]
    assert "1 spoof trial(s)" in corpus.warnings[0] and "D_11, D_17" in corpus.passed_over[0]


def test_the_real_asvspoof_lists_agree(real_data, tmp_path):
    lists = real_data / "lists/ASVspoof2019"
    cm, asv = (lists / f"ASVspoof2019.LA.{n}" for n in ("cm.dev.trl.txt", "asv.dev.gi.trl.txt.gz"))
    rows = {row[1]: (row[0], row[4]) for row in map(str.split, cm.read_text().splitlines())}
    found = open_corpus(real_data / "ASVspoof2019", "cm", Reading(cm)).data
    assert len(found) == 101 and all((u.speaker, u.label) == rows[u.id[-12:]] for u in found)
    enrolments = sorted(lists.glob("*dev.*male.trn*"))
    texts = (gzip.decompress(path.read_bytes()).decode() for path in enrolments)
    names = [name for text in texts for name in text.replace(",", " ").split() if "_D_" in name]
    touch(tmp_path, (f"{n}.flac" for n in [*names, *(k for k in rows if rows[k][1] != "spoof")]))
    trials = open_corpus(tmp_path, "asv", Reading(trials=asv, enrolments=enrolments)).data.trials
    assert (len(trials), sum(trial.is_target for trial in trials)) == (1484 + 5768, 1484)


@pytest.mark.parametrize(
    ("form", "speakers"),
    [("s{n} {sex} u{n}", 3), ("u{n} {sex}", 0), ("u{n} 1.{n}5", 0), ("dev u{n}", 0)],
)
def test_a_sex_a_duration_or_a_partition_is_no_speaker(tmp_path, form, speakers):
    rows = []
    for n, (sex, label) in enumerate([("M", "spoof"), ("F", "bonafide"), ("F", "spoof")]):
        (tmp_path / f"u{n}.wav").touch()
        rows.append(f"{form.format(n=n, sex=sex)} {label}\n")
    (tmp_path / "key.txt").write_text("".join(rows))
    corpus = open_corpus(tmp_path, "cm", Reading(protocol=tmp_path / "key.txt"))
    assert (len(corpus.data), corpus.speakers) == (3, speakers)
