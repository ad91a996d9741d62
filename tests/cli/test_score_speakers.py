"""``asvadv score``: where the speakers come from, and the intervals over them."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from asvadv.cli.main import main
from asvadv.metrics.bootstrap import SpeakerDraws
from asvadv.metrics.intervals import eer_interval

_RANDOM = np.random.default_rng(0)
# Twelve speakers, each with offsets of their own; the first 240 trials are positives.
TESTED, GOOD = np.arange(480) % 12, np.arange(480) < 240
ENROLLED = np.where(GOOD, TESTED, (TESTED + _RANDOM.integers(1, 12, 480)) % 12)
SCORES = (_RANDOM.normal(2 * GOOD + _RANDOM.normal(0, 2, (2, 12))[1 * GOOD, TESTED])).round(4)


def lines(form, header=None):
    texts = [
        form.format(
            a=f"{ENROLLED[n] + 10}",
            b=f"{TESTED[n] + 10}",
            n=1000 + n,
            third=n // 12 % 3,
            codec=("alaw", "gsm")[n % 2],
            score=SCORES[n],
            flag=int(GOOD[n]),
            kind="target" if GOOD[n] else "nontarget",
            label="bonafide" if GOOD[n] else "spoof",
            attack="-" if GOOD[n] else f"A0{n % 5}",
        )
        for n in range(480)
    ]
    return "".join(f"{text}\n" for text in [header] * bool(header) + texts)


def interval(*sides):
    draws = SpeakerDraws.of_codes(*sides) if sides else None
    return pytest.approx(100 * np.array(eer_interval(SCORES[GOOD], SCORES[~GOOD], draws)))


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    """Returns the JSON, the text, or the line of the failure."""
    monkeypatch.chdir(tmp_path)

    def run(task, scores, as_json=True, **files):
        for name, text in {"scores": scores, **files}.items():
            Path(name).write_text(text)
        flags = [word for name in files for word in (f"--{name}", name)] + ["--json"] * as_json
        status = main(["score", task, "scores", *flags])
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if as_json else out

    return run


@pytest.mark.parametrize(
    "key",
    [
        lines("LA_00{b} u{n} - {attack} {label}"),
        lines("LA_00{b} u{n} {codec} ita_tx {attack} {label} notrim eval"),
        lines("E_00{b} u{n} F - - - - {attack} {label} -"),
        lines("u{n}.wav,Pat Doe {b},{label}", "file,speaker,label"),
        lines("{label};{b};u{n}", "label;Speaker ID;utt"),
        lines("id100{b}/x/u{n}.wav {label}"),
    ],
)
def test_a_protocol_names_the_speakers(score, key):
    found = score("cm", lines("u{n} {score}"), protocol=key)
    assert found["speakers"] == 12 and found["eer_ci95_pct"] == interval(TESTED, TESTED)
    assert found["eer_ci95_pct"] != interval()
    pairs = stats.mannwhitneyu(SCORES[GOOD], SCORES[~GOOD]).statistic
    assert found["auc_ci95"][0] < found["auc"] == pytest.approx(pairs / 240**2)


@pytest.mark.parametrize(
    "key",
    [
        lines("u{n} {label}"),
        lines("- u{n} - {attack} {label}"),
        lines("anyone u{n} - {attack} {label}"),
        lines("s{n} u{n} {label}"),
        lines("u{n} {attack} {label}"),
        lines("u{n} {codec} {label}"),
        lines("u{n},{label},{label}", "file,speaker,label"),
        lines("set{third}/u{n}.wav {label}"),
    ],
)
def test_nothing_else_is_taken_for_them(score, key):
    found = score("cm", lines("u{n} {score}"), protocol=key)
    assert found["speakers"] is None and found["eer_ci95_pct"] == interval()


@pytest.mark.parametrize(
    "scores",
    [
        lines("{flag} id100{a}/v{third}/e{n}.wav id100{b}/w/{n}.wav {score}"),
        lines("{flag} id100{a}-enroll test/id100{b}-singing-{n}.wav {score}"),
        lines("{a}-7-e{n} {b}-{third}-{n} {kind} {score}"),
        lines("spk_{a} spk_{b}_{n} {kind} {score}"),
        lines("/data/dev/p{a}/s{third}/e{n}.flac C:\\eval\\p{b}\\s1\\{n}.flac {kind} {score}"),
        lines("e{n},t{n},{a},{b},{kind},{score}", "enrol,test,enrol_spk,test_spk,label,score"),
    ],
)
def test_a_trials_ids_name_both_speakers(score, scores):
    found = score("asv", scores)
    assert found["speakers"] == 12 and found["eer_ci95_pct"] == interval(TESTED, ENROLLED)


@pytest.mark.parametrize("ids", ["x{third}-e{n} x{third}-t{n}", "{b}-e{n} {b}-t{n}", "e{n} t{n}"])
def test_prefixes_that_the_labels_deny_are_not_speakers(score, ids):
    text = lines(ids + " {kind} {score}")
    assert score("asv", text)["eer_ci95_pct"] == interval()
    assert "for independent trials" in score("asv", text, as_json=False)


def test_the_claimed_speaker_serves_for_spoofs_too(score):
    text = lines("LA_00{a} LA_E_{n} bonafide {kind} {score}")
    assert score("asv", text)["eer_ci95_pct"] == interval(ENROLLED, ENROLLED)
    spoofs = "".join(f"LA_00{n % 12 + 10} LA_E_9{n} A01 spoof {n % 7 - 3}.5\n" for n in range(50))
    found = score("sasv", text + spoofs)
    assert found["speakers"] == 12 and found["sv_eer_ci95_pct"] == interval(ENROLLED, ENROLLED)
    assert found["eer_ci95_pct"][0] < found["sasv_eer_pct"] < found["eer_ci95_pct"][1]
    assert "12 speakers from the claimed speakers in column 1" in score("asv", text, as_json=False)


TABLE = lines("t{n} s{b}")


def test_utt2spk_names_them(score):
    for table in TABLE, lines("t{n}.wav\tPat {b}", "file\tspeaker"):
        found = score("cm", lines("wav/t{n}.flac {label} {score}"), utt2spk=table)
        assert found["eer_ci95_pct"] == interval(TESTED, TESTED)
    for enrol, table in ("e{n}", TABLE + lines("e{n} s{a}")), ("s{a}", TABLE):
        found = score("asv", lines(enrol + " t{n} {kind} {score}"), utt2spk=table)
        assert found["eer_ci95_pct"] == interval(TESTED, ENROLLED)
    found = score("cm", lines("t{n} {label} {score}"), utt2spk=lines("t{n} t{n}"))
    assert found["speakers"] is None and "utt2spk: was not used" in found["warnings"][0]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE, "gives no speaker for 480 trial(s), such as e1000"),
        (TABLE + "t1000 s11\n", "utt2spk:481: 't1000' is a duplicate of line 1, with another"),
        (TABLE + lines("e{n} other{a}"), "two speakers to 240 of 240 target trials (see scores:1)"),
        (lines("t{n} s{b} x"), "utt2spk:1: expected '<utterance> <speaker>'"),
    ],
)
def test_a_bad_utt2spk_is_refused(score, table, cause):
    assert cause in score("asv", lines("e{n} t{n} {kind} {score}"), utt2spk=table)


def test_voxceleb1_o(real_data, capsys):
    scores, trials = real_data / "scores/Vox1-O.txt", real_data / "lists/VoxCeleb1/veri_test.txt"
    assert main(["score", "asv", str(scores), "--trials", str(trials), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["speakers"] == 40 and found["eer_ci95_pct"] == pytest.approx(
        [0.95, 2.23], abs=0.07
    )
