"""``asvadv score`` on files as people have them."""

import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError, metrics
from asvadv.cli.main import main
from asvadv.data.keys import ASV, CM, SASV
from asvadv.data.score_files import ScoreFile

# One error in four of each class: the EER is 25 %. A01 is always caught.
TRIALS = [
    ("LA_0001", "LA_E_11", "-", "bonafide", 3.5),
    ("LA_0001", "LA_E_12", "A01", "spoof", -3.25),
    ("LA_0002", "LA_E_13", "-", "bonafide", -0.5),
    ("LA_0002", "LA_E_14", "A02", "spoof", 0.75),
    ("LA_0001", "LA_E_15", "-", "bonafide", 2.125),
    ("LA_0002", "LA_E_16", "A01", "spoof", -2.5),
    ("LA_0003", "LA_E_17", "-", "bonafide", 1.5),
    ("LA_0003", "LA_E_18", "A02", "spoof", -1.75),
]
PROTOCOL = "{speaker} {id} - {attack} {label}"


def table(form, header=None):
    lines = [header] if header else []
    for number, (speaker, key, attack, label, score) in enumerate(TRIALS):
        good = label == "bonafide"
        lines.append(
            form.format(
                speaker=speaker,
                id=key,
                attack=attack,
                tag=attack if not good else "bonafide",
                label=label,
                spelled="Bona-Fide" if good else "SPOOF",
                score=score,
                comma=str(score).replace(".", ","),
                negated=-score,
                guess="bonafide" if score > 0 else "spoof",
                bit=int(score > 0),
                flag=int(good),
                kind="target" if good else "nontarget",
                n=number,
            )
        )
    return "\n".join(lines) + "\n"


@pytest.fixture
def score(tmp_path, capsys):
    """Scores the given texts. Returns the JSON, or the one line of the failure."""

    def run(scores, key=None, *flags, task="cm", encoding="utf-8"):
        (tmp_path / "scores.txt").write_bytes(scores.encode(encoding))
        arguments = ["score", task, str(tmp_path / "scores.txt"), "--json", *map(str, flags)]
        if key is not None:
            (tmp_path / "key.txt").write_bytes(key.encode(encoding))
            arguments += ["--trials" if task == "asv" else "--protocol", str(tmp_path / "key.txt")]
        status = main(arguments)
        out, err = capsys.readouterr()
        if status:
            assert not out and len(err.splitlines()) == 1
            return err
        return json.loads(out)

    return run


@pytest.mark.parametrize(
    "text",
    [
        table("{id} {score}"),
        table("{score} {id}"),
        table("{id} {attack} {label} {score}"),
        table(PROTOCOL + " {score}"),
        table("{id}\t{score}", "filename\tcm-score"),
        table("{id},{score}", "utt,score").replace("\n", "\r\n"),
        table('"{id}";{comma};;', "File name;Score;;"),
        table("{id} {comma}"),
        table("{n},{id},{score}", ",id,llr"),
        table("{id}.flac {score}"),
        table("/my data/flac/{id}.FLAC\t{score}"),
        table("C:\\data\\{id}.wav, {score}"),
        table("{id} {guess} {score}"),
        table("{id} {score} {bit}"),
        table("{id} tensor([{score}], device='cuda:0')"),
        table("{id}: [{score}]"),
        table("{id} {score} {n}.5", "# id score duration"),
        table("{id},{guess},{label},{score}", "id,y_pred,true_label,llr"),
        table("{id} {negated} {score}", "id spoof_logit score"),
        "# a comment\n\n" + "\n".join(sorted(table("{id}  {score}").split("\n"), reverse=True)),
        table("{id} {score}", "id score").replace("LA_E_15", "id score\nLA_E_15"),
    ],
)
def test_score_files_of_every_shape_give_the_same_figures(score, text):
    figures = score(text, table(PROTOCOL))
    assert figures == score(table(PROTOCOL + " {score}"))
    assert figures["eer_pct"] == 25 and figures["per_attack_eer_pct"] == {"A01": 0, "A02": 37.5}


@pytest.mark.parametrize(
    "key, attacks",
    [
        (table("{speaker} {id} F - - - AC1 {tag} {label} -"), ["A01", "A02"]),
        (table("{speaker} {id} aaa {attack} {spelled}"), ["A01", "A02"]),
        (table("{id},{label},{attack}").replace(",-", ","), ["A01", "A02"]),
        (table("{id},{n}.5,x/{id}.wav,{label}", "ID,duration,wav,label"), []),
        (table("{id}\t{label}", "filename\tcm-label"), []),
        (table("{id}.wav,{speaker},{spelled}", "file,speaker,label"), []),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_keys_of_every_shape(score, key, attacks, encoding):
    figures = score(table("{id} {score}"), key, encoding=encoding)
    assert figures["eer_pct"] == 25 and list(figures["per_attack_eer_pct"]) == attacks


VOX_PAIR = "id1/a/00001.wav {speaker}/{id}/00001.wav"


@pytest.mark.parametrize(
    "scores, trials",
    [
        ("{score} " + VOX_PAIR, "{flag} " + VOX_PAIR),
        ("/v/id1/a/00001.wav /v/{speaker}/{id}/00001.wav {score}", "{flag} " + VOX_PAIR),
        ("id1-a-00001 {speaker}-{id}-00001 {score}", "{flag} " + VOX_PAIR),
        ("{speaker} {id} {score}", "{speaker} {id} {kind}"),
        ("{id} {speaker} {score}", "{speaker} {id} {kind}"),
        ("{speaker} {id} {flag} {score}", None),
        ("{score} {kind}", None),
        ("{score} {flag}.000e+00", None),
        ("{speaker} {id} {score}", "f {speaker} {id} {kind}"),
        ("{score}", "{flag} " + VOX_PAIR),
    ],
)
def test_voxceleb_and_kaldi_trial_lists(score, scores, trials):
    figures = score(table(scores), trials and table(trials), task="asv")
    assert (figures["eer_pct"], figures["min_dcf"]) == (25, 0.25)
    assert ["order" in warning for warning in figures["warnings"]] == [True] * (scores == "{score}")


def test_a_verifiers_decisions_are_not_taken_for_the_truth(score):
    both = table("{speaker} {id} {kind} {bit} {score}")
    assert "both hold labels" in score(both, task="asv")
    assert score("a b label system_output llr\n" + both, task="asv")["eer_pct"] == 25
    [warning] = score(table("{speaker} {id} {bit} {score}"), task="asv")["warnings"]
    assert "system's decisions" in warning


def test_one_id_is_not_passed_over_for_the_order_of_rows(score):
    assert "none of its ids" in score(PLAIN, table("{speaker} {id} {kind}"), task="asv")


def test_sasv_takes_its_own_column(score):
    kinds = ["target", "spoof", "nontarget", "spoof", "target", "spoof", "target", "nontarget"]
    rows = [(*trial[:2], kind, trial[4]) for trial, kind in zip(TRIALS, kinds, strict=True)]
    key = "".join(f"{a} {b} F {kind}\n" for a, b, kind, _ in rows)
    scores = "spk\tfilename\tcm-score\tasv-score\tsasv-score\n"
    scores += "".join(f"{a}\t{b}\t-\t{-value}\t{value}\n" for a, b, _, value in rows)
    figures = score(scores, key, task="sasv")
    assert figures["a_dcf"] == 0 and figures["min_tdcf_revised"] is None
    assert figures["trials"] == {"target": 3, "nontarget": 2, "spoof": 3}


PLAIN, KEY, OWN = table("{id} {score}"), table(PROTOCOL), table("{id} {label} {score}")


@pytest.mark.parametrize(
    "scores, key, cause",
    [
        (PLAIN.replace("0.75", "nan"), KEY, "scores.txt:4: the score is 'nan'; 1 score(s) are NaN"),
        (PLAIN.replace("3.5", "-inf"), KEY, "scores.txt:1: the score is '-inf'"),
        (PLAIN.replace("0.75", "oops"), KEY, "scores.txt:4: the score 'oops' is not a number"),
        (PLAIN.replace(" 0.75", ""), KEY, "scores.txt:4: has 1 field(s)"),
        (PLAIN + "LA_E_12 1.0\n", KEY, "scores.txt:9: 'LA_E_12' is a duplicate of line 2"),
        (OWN + table("{id} {label} {negated}"), None, "scores.txt:9: 'LA_E_11' is a duplicate"),
        (OWN + "LA_E_11 spoof 3.5\n", None, "duplicate of line 1, with another label"),
        (PLAIN, KEY + "LA_0001 LA_E_12 - A01 spoof\n", "key.txt:9: 'LA_E_12' is a duplicate"),
        (PLAIN.replace("LA_E_13", "x"), KEY, "1 of 8 trials are missing: LA_E_13 (see"),
        (PLAIN.replace("_E_", "_D_"), KEY, "same partition and"),
        (PLAIN, KEY.replace("bonafide", "spoof"), "a class is missing: there are no bonafide"),
        (PLAIN, KEY.replace("A02 spoof", "A02 spof"), "key.txt:4: the label 'spof'"),
        (PLAIN, KEY.replace("bonafide", "bonafid", 1), "key.txt:1: the label 'bonafid'"),
        (PLAIN, table("{id} {flag}"), "no column holds the labels bonafide and spoof"),
        (PLAIN, None, "--protocol"),
        (table("{id} {score} {guess}", "id score predicted"), None, "--protocol"),
        (table("{id} {label} {guess} {score}"), None, "both hold labels, and disagree"),
        (table("{id} {negated} {score}"), KEY, "column 2 (-3.5) or 3 (3.5); head it 'cm-score'"),
        (table("{id} nan {n}.5"), KEY, "ambiguous"),
        (table("{id},{score},{n}.5", "utt,llr,confidence_score"), KEY, "ambiguous"),
        (table("{id}\t-\t{score}", "filename\tcm-score\tsasv-score"), KEY, "'-' is not a number"),
        (2 * OWN + table("{id} {label} {negated}"), None, "16 row(s) repeat an id"),
        (table("{id},{label},{score}", "a,b,c").replace("3.5", ""), None, ":2: the score is empty"),
        (table("{id} {label} {score}").replace(" 3.5", ""), None, "scores.txt:1: has 2 field(s)"),
        (KEY, PLAIN, "is this the protocol"),
        ("\n", KEY, "scores.txt: is empty"),
    ],
)
def test_refusals_name_the_place_and_cause(score, scores, key, cause):
    assert cause in score(scores, key)


def test_a_column_can_be_chosen(score):
    assert score(table("{id} {negated} {score}"), KEY, "--column", 3)["eer_pct"] == 25
    assert score(table("{id} {negated} {score}", "id a b"), KEY, "--column", "b")["eer_pct"] == 25


def test_extra_rows_and_a_title_are_counted_in_warnings(score):
    figures = score("Scores of my best system\n" + PLAIN + "LA_E_98 1\nLA_E_99 2\n", KEY)
    title, extra = figures["warnings"]
    assert figures["eer_pct"] == 25 and "title" in title and "2 extra row(s)" in extra


def test_the_opposite_sign_is_scored_as_stored_until_negated(score):
    figures = score(table("{id} {negated}"), KEY)
    assert figures["eer_pct"] == 75 and "--negate" in figures["warnings"][0]
    assert score(table("{id} {negated}"), KEY, "--negate") == score(PLAIN, KEY)


def test_ties_and_another_partitions_verifier_are_warned_of(score, tmp_path):
    (tmp_path / "asv").write_text("bonafide target 2\nbonafide nontarget -2\nA01 spoof 2.5\n")
    figures = score(table("{id} 0.25"), KEY, "--asv-scores", tmp_path / "asv")
    assert figures["eer_pct"] == 100 and figures["min_tdcf_legacy"] is None
    for cause in "heavy ties", "spoof counts differ: 1 in the ASV scores and 4", "decisions":
        assert any(cause in warning for warning in figures["warnings"])


@pytest.mark.parametrize("name, start", [("det.png", b"\x89PNG"), ("det.SVG", b"<?xml")])
def test_plots_without_importing_torch(tmp_path, name, start):
    (tmp_path / "scores").write_text(table("{id} {attack} {label} {score}"))
    script = (
        "import sys; from asvadv.cli.main import main; sys.exit(main() or 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "score", "cm", "scores", "--plot", name]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "25.000 %" in done.stdout
    assert (tmp_path / name).read_bytes().startswith(start)


CELLS = [
    "a",
    "b",
    "c/d.wav",
    "1",
    "0",
    "-.5",
    "1,5",
    "nan",
    "spoof",
    "real",
    "target",
    '"',
    "",
    "-",
]
TEXTS = st.builds(
    lambda rows, joint: "\n".join(map(joint.join, rows)),
    st.integers(1, 4).flatmap(
        lambda n: st.lists(st.lists(st.sampled_from(CELLS), min_size=n, max_size=n), max_size=5)
    ),
    st.sampled_from(" \t,;"),
)


@given(TEXTS, TEXTS, st.sampled_from([CM, ASV, SASV]), st.booleans())
def test_any_table_gives_scores_or_our_own_error(tmp_path_factory, scores, key, task, joined):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "scores").write_text(scores), (folder / "key").write_text(key)
    try:
        trials = ScoreFile(folder / "scores", task, folder / "key" if joined else None).trials()
    except AsvadvError as error:
        assert str(folder) in str(error)
    else:
        assert len(trials.scores) == len(trials.labels) >= 2


@pytest.fixture
def official(real_data, capsys):
    """Runs the command on real files, and holds it to the official code's figures."""

    def check(task, name, flags, expected):
        flags = [real_data / flag if "/" in flag else flag for flag in flags]
        assert (
            main(["score", task, *map(str, [real_data / "scores" / name, *flags]), "--json"]) == 0
        )
        figures = json.loads(capsys.readouterr().out)
        for metric, value in expected.items():
            assert figures[metric] == pytest.approx(value, abs=1e-6, rel=0), metric
        return figures["warnings"]

    check.expected = json.loads((real_data / "scores/expected.json").read_text())
    return check


@pytest.mark.parametrize("name", ["B01_LA_eval.txt", "RawGAT_LA_eval.txt"])
@pytest.mark.parametrize("key", [[], ["--protocol", "lists/ASVspoof2019/{}.cm.eval.trl.txt"]])
def test_official_asvspoof_2019(official, name, key):
    flags = [*key, "--asv-scores", "scores/{}.asv.eval.gi.trl.scores.txt"]
    flags = [flag.format("ASVspoof2019.LA") for flag in flags]
    assert official("cm", name, flags, official.expected[name]) == []


@pytest.mark.parametrize("trials", ["veri_test.txt", "veri_test2.txt"])
def test_official_voxceleb(official, trials):
    expected = official.expected["Vox1-O.txt"][trials]
    for prior, cost in expected["min_dcf_by_p_target"].items():
        flags = ["--trials", f"lists/VoxCeleb1/{trials}", "--p-target", prior]
        official("asv", "Vox1-O.txt", flags, {"eer_pct": expected["eer_pct"], "min_dcf": cost})


@pytest.mark.parametrize("task", ["cm", "sasv"])
def test_official_asvspoof_5(official, task):
    name, key = f"asvspoof5_{task}_scores.tsv", f"scores/asvspoof5_{task}_keys.tsv"
    assert official(task, name, ["--protocol", key], official.expected[name]) == []


def test_the_organisers_verifier_is_scored_on_its_gzipped_trial_list(official):
    flags = ["--trials", "lists/ASVspoof2019/ASVspoof2019.LA.asv.dev.gi.trl.txt.gz"]
    name = "ASVspoof2019.LA.asv.dev.gi.trl.scores.txt"
    [warning] = official("asv", name, flags, {"eer_pct": 50 * (36 / 1484 + 140 / 5768)})
    assert "22296 spoof trial(s) were left out" in warning


def test_official_ties(official):
    for case in official.expected["ties"]:
        rate, threshold = metrics.eer(case["target"], case["nontarget"])
        assert 100 * rate == pytest.approx(case["eer_pct"], abs=1e-6)
        assert threshold == case["threshold"]
