"""``asvadv score`` on what pandas, R, Python's ``print`` and the challenges write."""

import csv
import json
import random
from collections import namedtuple
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asvadv import AsvadvError, metrics
from asvadv.cli.main import main
from asvadv.data.keys import CM
from asvadv.data.score_files import ScoreFile

Trial = namedtuple("Trial", "n label score other")
_DICE = random.Random(3)
TRIALS = [
    Trial(n, label, round(_DICE.gauss(mean, 1), 4), round(_DICE.gauss(0, 1), 4))
    for n, (label, mean) in enumerate(10 * [("bonafide", 1), ("spoof", -1), ("spoof", -1)])
]
SHUFFLED = _DICE.sample(TRIALS, len(TRIALS))


def lines(form, trials=TRIALS, header=None):
    """``row`` counts the lines; ``n`` belongs to the trial, and ``gappy`` is another order."""
    texts = [
        form.format(
            **trial._asdict(),
            row=row,
            row1=row + 1,
            gappy=trial.n * 7 % 31,
            id=f"U_{100 + trial.n}",
            bit=int(trial.label == "bonafide"),
            kind="target" if trial.label == "bonafide" else "nontarget",
            guess="bonafide" if trial.score > 0 else "spoof",
            side="ab"[trial.n % 2],
            call=trial.n // 2,
            phase=("eval", "progress", "eval", "hidden", "eval")[trial.n % 5],
        )
        for row, trial in enumerate(trials)
    ]
    return "".join(f"{text}\n" for text in [header] * bool(header) + texts)


def truth(trials=TRIALS):
    """Cllr changes with any score that is dropped, repeated or given the wrong class."""
    classes = ([t.score for t in trials if t.label == label] for label in ("bonafide", "spoof"))
    return pytest.approx(metrics.cllr(*classes), abs=1e-12)


def eer_pct(trials=TRIALS):
    classes = ([t.score for t in trials if t.label == label] for label in ("bonafide", "spoof"))
    return 100 * metrics.eer(*classes)[0]


KEY, SCORES = lines("S_1 {id} - - {label}"), lines("{id} {score}", SHUFFLED)
WILD = lines("{n}.wav,Pat Doe,{label}", header="file,speaker,label")
EVAL = [trial for trial in TRIALS if trial.n % 5 % 2 == 0]


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    """Scores the given texts. Returns the JSON, or the one line of the failure."""
    monkeypatch.chdir(tmp_path)

    def run(scores, key=None, flags="", task="cm"):
        Path("scores").write_text(scores, encoding="utf-8")
        Path("key").write_text(key or "", encoding="utf-8")
        key_flags = ["--protocol", "key"] if key else []
        status = main(["score", task, "scores", "--json", *key_flags, *flags.split()])
        out, err = capsys.readouterr()
        assert len((err if status else out).splitlines()) == 1
        return err if status else json.loads(out)

    return run


def named(name):
    return name.split("\n")[0] if isinstance(name, str) else None


@pytest.mark.parametrize(
    "scores",
    [
        lines("{row},/data/wild/{n}.wav,{score}", SHUFFLED, ",path,score"),
        lines("{row},{gappy},{n}.flac,{score}", SHUFFLED, ",Unnamed: 0,path,score"),
        lines("{row},C:\\wild\\{n}.wav,{score}", SHUFFLED),
        lines("{gappy} wild/{n}.wav {score}", SHUFFLED),
        lines("{row},{n}.wav,{score}", SHUFFLED, ",0,1"),
        lines("{n}.wav,{score}", SHUFFLED, "0,1"),
        lines("{row}\t{n}\t{score}", SHUFFLED, "\tutt\tscore"),
        lines("{row},{n},{score}", SHUFFLED, ",0,1"),
        lines("{row},{n},{score}", SHUFFLED),
        lines("{gappy},{n},{score}", SHUFFLED, "index,id,score"),
        lines("{row},{n},{score}", SHUFFLED, "id,file,score"),
        lines("{n} {score}", SHUFFLED),
        lines("{row},{n}.0,{score}", SHUFFLED),
        lines("{row} x/{n}.wav {score}", SHUFFLED, " path score"),
        lines('"{row1}","x/{n}.wav",{score}', SHUFFLED, '"","path","score"'),
        lines('"{row1}" "my data/{n}.wav" {score}', SHUFFLED, '"path" "score"'),
        lines('"{row1}" {n} {score}', SHUFFLED, '"file" "score"'),
        lines("{row1};x/{n}.wav;{score}", SHUFFLED, "sep=;\nID;File;Score"),
        lines("x/{n}.wav,{score},{row}", SHUFFLED, "path,score,No."),
    ],
    ids=named,
)
@pytest.mark.parametrize(
    "key",
    [
        WILD,
        lines("{row},{n}.wav,Pat Doe,{label}", TRIALS[::-1], ",file,speaker,label"),
        lines("{row},{n}.wav,{label}", TRIALS[::-1]),
        lines("{n},Pat Doe,{label}", header="file,speaker,label"),
        lines("{n}.wav\tPat Doe\t{label}", header="file\tspeaker\tlabel"),
    ],
    ids=named,
)
def test_a_row_number_is_no_id(score, scores, key):
    figures = score(scores, key)
    assert figures["cllr"] == truth() and figures["warnings"] == []


@pytest.mark.parametrize(
    "scores, cause",
    [
        (lines("{row},{n}_clean.wav,{score}", SHUFFLED, ",path,score"), "none of its ids"),
        (lines("{row},{n}_clean.wav,{score}", SHUFFLED), "none of its ids"),
        (lines("{row},x/{n}.wav,{score}", SHUFFLED).replace("/7.", "/77."), "missing: 7.wav"),
    ],
    ids=named,
)
def test_row_numbers_do_not_stand_in_for_names_that_differ(score, scores, cause):
    assert cause in score(scores, WILD)


def test_a_key_of_numbers_is_not_joined_on_a_count_of_named_rows(score):
    scores = lines("{row},{n}_clean.wav,{score}", SHUFFLED)
    assert "looks like row numbers" in score(scores, lines("{n} {label}"))


def test_of_two_columns_that_match_the_one_with_the_keys_heading_is_taken(score):
    scores = lines("u{row},u{n},{score}", SHUFFLED, "source,utt,score")
    assert score(scores, lines("u{n},{label}", header="utt,label"))["cllr"] == truth()


def test_numbers_that_match_in_two_ways_are_settled_by_an_option(score):
    scores = lines("{n} {row} {score}", SHUFFLED)
    assert "ids are ambiguous" in (error := score(scores, WILD)) and "--id-column" in error
    assert score(scores, WILD, "--id-column 1")["cllr"] == truth()
    series = lines("{n},{score}", SHUFFLED, ",score")
    assert "looks like row numbers; if it does hold ids" in score(series, WILD)
    [warning] = score(lines("{n} {score}"), lines("{n}.wav {label}", SHUFFLED))["warnings"]
    assert "may be row numbers" in warning
    indexed = lines("{row},{n}.wav,{label}", TRIALS[::-1], ",file,label")
    assert "--id-column" in score(series, indexed)
    assert score(series, indexed, "--id-column 1")["cllr"] == truth()


@pytest.mark.parametrize(
    "scores, key",
    [
        ("{gappy},m{call},t{n},{score}", "{row},m{call},t{n},{kind}"),
        ("{row} e/{call}.wav t/{n}.wav {score}", "{gappy} {bit} e/{call}.wav t/{n}.wav"),
        ("{row} {call} {n} {score}", "{call} {n} {kind}"),
        ("1001 call{call} {side} {score}", "1001 call{call} {side} {kind}"),
        ("1001 call{call}.sph {side} {score}", "1001 call{call} {side} {kind} 1"),
        ("m{call} t{n} {score}", "m{call} t{n} 1 {kind} {call}"),
        ("1001 call{call} {side} {kind} {score}", None),
    ],
)
def test_pairs_with_row_numbers_sides_and_counts(score, scores, key):
    figures = score(lines(scores, SHUFFLED), key and lines(key), task="asv")
    assert figures["eer_pct"] == eer_pct() and figures["warnings"] == []


def test_a_side_that_the_scores_lack_or_mistake_is_refused(score):
    header = "modelid\tsegmentid\tside\t"
    key = lines("1001\tcall{call}\t{side}\t{kind}\t1", header=header + "targettype\tnum_segs")
    scores = lines("1001\tcall{call}\t{side}\t{score}", SHUFFLED, header + "LLR")
    assert score(scores.replace("\ta\t", "\tA\t"), key, task="asv")["eer_pct"] == eer_pct()
    assert "(side), which the scores lack" in score(
        lines("1001 call{call} {score}"), key, task="asv"
    )
    assert "missing: 1001 call3 b" in score(scores.replace("l3\tb", "l3\tc"), key, task="asv")


def test_file_names_that_differ_only_by_speaker(score):
    key = lines("spk_{side},take{call}.wav,{label}")
    assert score(lines("spk_{side} take{call} {score}", SHUFFLED), key)["cllr"] == truth()


@pytest.mark.parametrize(
    "form",
    [
        "b'{id}' {score}",
        "('{id}',) {score}",
        "['{id}'] [{score}]",
        "[b'{id}'],tensor({score}, grad_fn=<SelectBackward0>)",
        "\"('{id}',)\",\"tensor([[{score}]], device='cuda:0', dtype=torch.float16)\"",
        "('{id}', {score})",
        "('{id}', np.float32({score})),",
        "np.str_('{id}')\tarray([{score}], dtype=float32)",
        "PosixPath('/my data/{id}.flac') tf.Tensor({score}, shape=(), dtype=float32)",
        "'{id}': {score}",
        "{{'utt': '{id}', 'score': tensor({score})}}",
        '{{"id": "{id}", "score": {score}, "meta": {{"seconds": {other}}}}}',
        '{{"{id}": {score}}}',
        '["{id}", {score}]',
    ],
)
def test_lines_as_python_prints_them(score, form):
    figures = score(lines(form, SHUFFLED), KEY)
    assert figures["cllr"] == truth() and figures["warnings"] == []


@pytest.mark.parametrize(
    "text",
    [
        lines("{id} tensor([{other}, {score}])"),
        lines("{id} tensor([[{other},  {score}]], device='cuda:0')"),
        lines("{id} [ {other} {score} ]"),
        lines("{id}\t({other}, {score})"),
        lines("{id},[np.float32({other}), np.float32({score})]"),
        lines('{id},"[{other}, {score}]"', header="id,score"),
        lines('{{"id": "{id}", "score": [{other}, {score}]}}'),
        json.dumps({f"U_{100 + t.n}": [t.other, t.score] for t in TRIALS}),
    ],
    ids=named,
)
def test_two_values_in_a_cell_are_two_columns(score, text):
    error = score(text, KEY)
    assert "two numbers" in error and "or 3 (" in error and "--column" in error
    assert score(text, KEY, "--column 3")["cllr"] == truth()


def test_brackets_that_are_no_wrapping_stay(score):
    key = lines("take [{n}] (2).wav,{label}")
    assert score(lines("take [{n}] (2).wav,{score}"), key)["cllr"] == truth()
    accounting = SCORES.replace(f" {SHUFFLED[5].score}", " (1.5)")
    assert "scores:6: the score '(1.5)' is not a number" in score(accounting, KEY)


RECORDS = [{"file": f"{t.n}.wav", "score": t.score} for t in SHUFFLED]
BY_COLUMN = {name: [record[name] for record in RECORDS] for name in ("file", "score")}


@pytest.mark.parametrize(
    "content",
    [
        RECORDS,
        {record["file"]: record["score"] for record in RECORDS},
        {str(t.n): t.score for t in SHUFFLED},
        {record["file"]: {"score": record["score"], "seconds": 1.5} for record in RECORDS},
        [list(record.values()) for record in RECORDS],
        {"scores": RECORDS},
        {"scores": {record["file"]: record["score"] for record in RECORDS}},
        BY_COLUMN,
        {name: dict(enumerate(values)) for name, values in BY_COLUMN.items()},
        {n: dict(enumerate(values)) for n, values in enumerate(BY_COLUMN.values())},
        dict(enumerate(RECORDS)),
        {"columns": ["file", "score"], "data": [list(record.values()) for record in RECORDS]},
    ],
)
@pytest.mark.parametrize("dump", [json.dumps, repr, lambda x: json.dumps(x, indent=1)])
def test_json_documents(score, content, dump):
    figures = score(dump(content), WILD)
    assert figures["cllr"] == truth() and figures["warnings"] == []


def test_json_with_labels_or_faults(score):
    text = lines('{{"id": "{id}", "label": "{label}", "score": {score}}}')
    assert score(text)["cllr"] == score("# my system\n" + text)["cllr"] == truth()
    assert score(SCORES, json.dumps({f"U_{100 + t.n}": t.label for t in TRIALS}))["cllr"] == truth()
    assert "scores:30: not JSON" in score(text[:-5])
    assert "scores:2: the score is empty" in score(text.replace(str(TRIALS[1].score), "null"))
    listed = json.dumps([*RECORDS[:2], {"file": "x", "score": float("nan")}])
    assert "scores: record 3: the score is 'NaN'" in score(listed, WILD, "--column score")
    twice = json.dumps({t.n: t.score for t in TRIALS})[:-1] + ', "4": 9.5}'
    assert "record 31: '4' is a duplicate of record 5" in score(twice, WILD)
    [warning] = score(json.dumps({"model": "a", "results": RECORDS}), WILD)["warnings"]
    assert "only results was read, not model" in warning
    assert "nested too deeply" in score('{"a":' * 5000)
    long_line = json.dumps([{**record, "note": "x" * 50_000} for record in RECORDS])
    assert score(long_line, WILD)["cllr"] == truth()


@pytest.mark.parametrize(
    "good, bad",
    [("1", "0"), ("0", "1"), ("1", "-1"), ("True", "False"), ("2", "1"), ("1.0", "0.0")],
)
def test_numbered_labels_need_an_option(score, good, bad):
    def numbered(form):
        return lines(form).replace("bonafide", good).replace("spoof", bad)

    for files in (
        [numbered("Output, {id}, {label}, {score}"), None],
        [SCORES, numbered("{id} {label}")],
    ):
        assert "--bonafide-label" in score(*files)
        assert score(*files, f"--bonafide-label {good}")["cllr"] == truth()
    damaged = numbered("{id} {label}") + "U_999 7\n"
    assert "key:31: the label '7'" in score(SCORES, damaged, f"--bonafide-label {good}")


@pytest.mark.parametrize("heading", ["gt", "Ground truth", "y_true", "actual", "true_label"])
def test_the_truth_beats_a_column_headed_label(score, heading):
    text = lines("{label},{guess},{score}", header=f"{heading},label,score")
    figures = score(text)
    assert figures["cllr"] == truth() and "not from 2 (label)" in figures["warnings"][0]
    assert "scores:3: the label 'spof'" in score(text.replace("\nspoof", "\nspof", 1))


def test_a_numbered_truth_beats_decisions_in_words(score):
    text = lines("{bit},{guess},{score}", header="gt,label,score")
    assert "--bonafide-label" in score(text)
    assert score(text, None, "--bonafide-label 1")["cllr"] == truth()
    assert score(lines("{bit},{label},{score}", header="gt,label,score"))["cllr"] == truth()


def test_labels_that_disagree_are_settled_by_an_option(score):
    text = lines("{label},{guess},{score}", header="class,label,score")
    assert "--label-column" in score(text)
    assert score(text, None, "--label-column class")["cllr"] == truth()
    verdicts = lines("{guess},{label},{score}", header="verdict,label,score")
    assert score(verdicts)["cllr"] == truth()


NAMES = [f"{a}{b}" for a in "bdgkmn" for b in ("ob", "an", "ill", "ee", "ur")]


@pytest.mark.parametrize("damage", ["bonafid", "???", ""])
@pytest.mark.parametrize("header", ["", "file,label\n"])
@pytest.mark.parametrize("form", ["{n}.wav", "{name}.wav", "{name}", "file{n}"])
def test_a_damaged_first_label_is_no_header(score, form, header, damage):
    ids = [form.format(n=n, name=name) for n, name in enumerate(NAMES)]
    labels = [damage] + [trial.label for trial in TRIALS[1:]]
    key = header + "".join(f"{a},{b}\n" for a, b in zip(ids, labels, strict=True))
    scores = "".join(f"{a} {t.score}\n" for a, t in zip(ids, TRIALS, strict=True))
    assert f"'{damage}'" in score(scores, key)


def test_a_spreadsheets_error_is_no_comment(score):
    text = lines("{score},{label}") + "#DIV/0!,spoof\n"
    assert "scores:31: the score '#DIV/0!' is not a number" in score(text)


def test_labels_may_be_headed_by_a_label(score):
    key = lines("m{call},t{n},{kind}", header="enroll,test,target")
    assert score(lines("m{call} t{n} {score}"), key, task="asv")["warnings"] == []


@pytest.mark.parametrize("form, key", [("{id} {score}", KEY), ("{id} {label} {score}", None)])
def test_a_padded_batch_counts_once(score, form, key):
    figures = score(lines(form, TRIALS + TRIALS[:3] + TRIALS[:1]), key)
    [warning] = figures["warnings"]
    assert figures["cllr"] == truth() and "scores:31: 4 duplicate row(s)" in warning
    changed = [*TRIALS, TRIALS[0], TRIALS[1]._replace(score=0.5)]
    assert "scores:32: 'U_101' is a duplicate of line 2" in score(lines(form, changed), key)


PHASED = lines("LA_1 {id} alaw loc_tx - {label} notrim {phase}")


def test_one_phase_is_scored_by_an_option(score):
    [warning] = score(SCORES, PHASED)["warnings"]
    assert "eval, hidden, progress were pooled" in warning and "--subset" in warning
    only_eval = lines("{id} {score}", EVAL)
    assert "all of eval is scored: choose it with --subset" in score(only_eval, PHASED)
    for files in (
        (SCORES, PHASED),
        (only_eval, PHASED),
        (lines("{id} {label} {phase} {score}"), None),
    ):
        figures = score(*files, "--subset Eval")
        assert figures["cllr"] == truth(EVAL) and figures["warnings"] == []
    for trials in TRIALS, EVAL:
        assert score(lines("{score}", trials), PHASED, "--subset eval")["cllr"] == truth(EVAL)
    assert "its subsets are eval, hidden, progress" in score(SCORES, PHASED, "--subset evl")
    [warning] = score(SCORES, PHASED.replace("eval", "evl", 1), "--subset eval")["warnings"]
    assert "'evl' were left out" in warning
    assert "it names no subsets" in score(SCORES, KEY, "--subset eval")


def test_one_row_of_another_phase_is_pooling(score):
    many = [trial._replace(n=n) for n, trial in enumerate(TRIALS * 20)]
    key = lines("{id} {label} eval", many).replace("U_101 spoof eval", "U_101 spoof progress")
    assert "pooled" in score(lines("{id} {score}", many), key)["warnings"][0]


def test_the_verifier_has_a_key_and_a_subset_of_its_own(score):
    kinds = {t.n: ("target", "nontarget", "spoof")[t.n % 3] for t in TRIALS}
    verifier = [trial._replace(label=kinds[trial.n]) for trial in TRIALS]
    Path("asv").write_text(lines("LA_1-alaw {id}-alaw {other}", verifier[::-1]))
    Path("trials").write_text(
        lines("LA_1-alaw {id}-alaw alaw tx - {label} notrim {phase}", verifier)
    )
    assert "--trials" in score(SCORES, PHASED, "--asv-scores asv")
    assert "--protocol" in score(SCORES, None, "--trials trials")
    Path("asv").write_text(lines("LA_1-alaw {id}-alaw {score}", verifier[::-1]))
    rates = metrics.AsvRates.from_scores(
        *([t.score for t in EVAL if t.n % 3 == kind] for kind in range(3))
    )
    classes = ([t.score for t in EVAL if t.label == label] for label in ("bonafide", "spoof"))
    figures = score(SCORES, PHASED, "--asv-scores asv --trials trials --subset eval")
    assert figures["min_tdcf_revised"] == metrics.min_tdcf(*classes, rates)


@given(st.permutations(TRIALS), st.permutations(TRIALS), st.booleans(), st.booleans())
def test_no_order_of_rows_changes_a_trials_score(tmp_path_factory, ours, theirs, headed, indexed):
    folder = tmp_path_factory.mktemp("orders")
    (folder / "s").write_text(lines("{row},a/{n}.wav,{score}", ours, headed and ",path,score"))
    (folder / "k").write_text(lines("{row}," * indexed + "{n}.flac,{label}", theirs))
    trials = ScoreFile(folder / "s", CM, folder / "k").trials()
    assert trials.scores.tolist() == [trial.score for trial in theirs]


VALUES = st.recursive(
    st.sampled_from([None, True, 0, 1.5, "a", "a\nb", "spoof", "real", ""]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["id", "score", "columns", "data", "u1"]), inner)
    ),
    max_leaves=12,
)


@given(st.lists(VALUES, min_size=1, max_size=3), st.sampled_from([json.dumps, repr]))
def test_any_json_gives_scores_or_our_own_error(tmp_path_factory, values, dump):
    path = tmp_path_factory.mktemp("json") / "scores"
    path.write_text("\n".join(map(dump, values)))
    try:
        trials = ScoreFile(path, CM).trials()
    except AsvadvError as error:
        assert str(path) in str(error)
    else:
        assert len(trials.scores) == len(trials.labels) >= 2


def test_real_scores_on_numbered_files_as_pandas_saves_them(real_data, score):
    rows = [
        line.split() for line in (real_data / "scores/B01_LA_eval.txt").read_text().splitlines()
    ]
    key = "".join(f"{n}.wav,{row[0]},{row[4]}\n" for n, row in enumerate(rows))
    scored = sorted((f"/data/{n}.wav", row[5]) for n, row in enumerate(rows))
    with open("saved", "w", newline="") as file:
        csv.writer(file).writerows(
            [("", "path", "score"), *((n, *s) for n, s in enumerate(scored))]
        )
    figures = score(Path("saved").read_text(), "file,speaker,label\n" + key)
    expected = json.loads((real_data / "scores/expected.json").read_text())["B01_LA_eval.txt"]
    assert figures["eer_pct"] == pytest.approx(expected["eer_pct"], abs=1e-6)


@pytest.mark.parametrize(
    ("form", "headings"),
    [
        ("{row},7{gappy}5", "id,rec"),
        ("{row},{n}", "id,rec"),
        ("{row1},7{gappy}5", "trial,rec"),
        ("{id},row_{row}", None),
        ("sample_{row1:03d},{id}", None),
    ],
)
def test_a_count_of_lines_in_both_files_yields_to_any_other_ids(score, form, headings):
    scores = lines(form + ",{score}", SHUFFLED, headings and f"{headings},score")
    key = lines(form + ",{label}", header=headings and f"{headings},label")
    results = score(scores, key)
    assert results["cllr"] == truth() and not results["warnings"]


def test_two_columns_of_names_that_pair_other_rows_are_refused(score):
    scores, key = lines("{id} k{row}z {score}", SHUFFLED), lines("{id} k{row}z {label}")
    assert "--id-column" in score(scores, key)
    assert score(scores, key, "--id-column 1")["cllr"] == truth()


def test_a_trials_number_is_not_one_of_its_two_ids(score):
    scores = lines("{row},m{call},{id},{score}", SHUFFLED, "trial,enrol,test,score")
    key = lines("{row},m{call},{id},{kind}", header="trial,enrol,test,label")
    assert score(scores, key, task="asv")["eer_pct"] == pytest.approx(eer_pct())


def test_a_count_of_lines_under_the_keys_heading_is_taken_with_a_warning(score):
    scores = lines("{row},{n},{score}", SHUFFLED, "id,rec,score")
    key = lines("{n},{label}", header="id,label")
    assert "--id-column" in score(scores, key)["warnings"][0]
    assert score(scores, key, "--id-column rec")["cllr"] == truth()
