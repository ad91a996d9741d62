import json
import os
import re
import subprocess
import sys
import time

import pytest
import torch
from speechbrain.inference.classifiers import EncoderClassifier

from asvadv import AsvadvError
from asvadv.cli.main import main
from asvadv.data import DataDir, write_audio
from asvadv.data.class_list import read_labels

MODEL = """
import os, pathlib, sys, torch

class Mean(torch.nn.Module):
    def forward(self, wavs):
        journal = pathlib.Path(os.environ.get("STALLING_JOURNAL", ""))
        if journal.is_file() and len(journal.read_bytes().splitlines()) == 2:
            sys.stdin.read()
        return {gain} * wavs.mean(1, keepdim=True) * torch.tensor([-1.0, 1.0])

def load():
    print("loading")
    return Mean()

def outside():
    return lambda wavs: torch.from_numpy(100 * wavs.numpy().mean(1))

def broken():
    return torch.nn.Linear(7, 2)
"""
LEVELS = {"ann <b>": [-0.01, -0.03, -0.05], "böb": [0.01, 0.03, 0.05]}


@pytest.fixture
def call(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_model.py").write_text(MODEL.format(gain=100))
    for speaker, levels in LEVELS.items():
        for number, level in enumerate(levels):
            samples = torch.full([100 + number + 10 * len(speaker)], level).numpy()
            write_audio(tmp_path / "my speakers" / speaker / f"{number}.wav", samples)
    model, data = ["--model", "my_model.py:load"], ["--data", "my speakers"]
    return ["audit", "--task", "sid", *model, *data, "--out", "out é", "--quick", "--eps", "0.02"]


def worst(results):
    return [row["value"] for row in results["rows"] if row["attack"] == "worst_case"]


def test_json_alone_and_the_gate(call, capsys, tmp_path):
    assert main([*call, "4/100,0.06", "--json", "--model", "my_model:load"]) == 0
    output = capsys.readouterr()
    assert worst(json.loads(output.out)) == pytest.approx([66.6667, 33.3333, 0])
    assert "6/6 [" in output.err and "<b>" not in (tmp_path / "out é/report.html").read_text()
    assert [main([*call, "--fail-under", least]) for least in ("66", "67")] == [0, 3]
    assert "66.6667 % is below 67 %" in capsys.readouterr().err
    assert main(["report", "out é"]) == 0 and "worst case, eps 0.02" in capsys.readouterr().out
    assert main(["report", "out é", "--out", "out é/results.json"]) == 1


def test_strict_fails_a_result_that_is_not_trusted_before_the_gate_does(call, capsys):
    assert main([*call, "--strict"]) == 0 and "Verdict: At eps 0.02" in capsys.readouterr().out
    outside = [*call, "--model", "my_model.py:outside"]
    assert [main(outside), main([*outside, "--strict", "--fail-under", "99"])] == [0, 4]
    assert "cannot be trusted: No gradient reaches" in capsys.readouterr().err
    assert main([*call[:-2], "--fail-under", "50"]) == 1
    assert "needs a budget" in capsys.readouterr().err


def test_a_killed_audit_goes_on_to_the_same_results(call, tmp_path, capsys):
    assert main([*call, "--out", "whole"]) == 0
    journal = tmp_path / "out é/findings.jsonl"
    command = [sys.executable, "-m", "asvadv", *call]
    stalling = os.environ | {"STALLING_JOURNAL": str(journal)}
    with subprocess.Popen(command, env=stalling, stdin=subprocess.PIPE) as process:
        try:
            while not journal.exists() or journal.read_text().count("\n") < 2:
                assert process.poll() is None
                time.sleep(0.01)
            assert main(call) == 1 and "another audit is using" in capsys.readouterr().err
        finally:
            process.kill()
    journal.write_text(journal.read_text() + '[{"key": "b')
    assert main(call) == 0 and " 2/6 [00:00<" in capsys.readouterr().err
    texts = ((tmp_path / name / "results.json").read_text() for name in ("whole", "out é"))
    whole, resumed = (re.sub('"Date": ".*"', "", text) for text in texts)
    assert whole == resumed and not (tmp_path / "out é/superseded").exists()


def test_another_model_is_audited_anew_and_nothing_is_lost(call, tmp_path, audited):
    out = tmp_path / "out"
    found = [
        audited(
            lambda wavs, shift=shift: 100 * wavs.mean(1) + shift,
            "my speakers",
            out=out,
            eps=0.02,
            quick=True,
        )
        for shift in (0, 2.5)
    ]
    assert found[0].value("none") == 100 > found[1].value("none")
    assert json.loads((out / "superseded/1/results.json").read_text()) == found[0]
    (out / "audit.json").unlink()
    with pytest.raises(AsvadvError, match=r"results\.json: is there, and no audit made it"):
        audited("my_model.py:load", "my speakers", out=out, eps=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--model my_model.py:laod", "did you mean 'load'"),
        ("--model my_model.py", "name a function"),
        ("--model gone.py:load", "gone.py: no such file"),
        ("--model my_model.py:broken", "the model fails on 'ann_<b>-0': RuntimeError"),
        ("--task cm", "has no label"),
        ("--eps 20", "20/32768"),
        ("--defense medain", "did you mean 'median'"),
        ("--detector median", "6 trials are too few"),
        ("--fail-under 0.9", "is a percentage"),
        ("--threshold 0.5", "for cm, asv and sasv alone"),
        ("--system hat10", "--model is none"),
        ("--data out/adversarial/eps0.02 --out out", "overlaps with the data"),
        ("--device abacus", "cannot be used"),
    ],
)
def test_a_failure_is_one_line(call, capsys, options, cause):
    assert main([*call, *options.split()]) == 1
    [line] = capsys.readouterr().err.replace("loading\n", "").splitlines()
    assert cause in line


def test_files_that_were_not_audited_and_a_dev_set_that_is_none_are_named(call, tmp_path, audited):
    for speaker, name in zip(LEVELS, ["fake", "real"], strict=True):
        (tmp_path / "my speakers" / speaker).rename(tmp_path / "my speakers" / name)
    (tmp_path / "my speakers/real/7.wma").touch()
    found = audited(
        "my_model.py:load", "my speakers", "cm", eps=0.04, dev="my speakers", quick=True
    )
    said = " ".join(found["warnings"])
    assert "real/7.wma" in said and "came from the audited samples" in said


def test_a_countermeasures_folders_name_the_classes(call, tmp_path, audited):
    for speaker, name in zip(LEVELS, ["fake", "Bona-fide"], strict=True):
        (tmp_path / "my speakers" / speaker).rename(tmp_path / "my speakers" / name)
    found = audited("my_model.py:load", "my speakers", "cm", eps=0.04, max_samples=4, quick=True)
    assert found.value("none") == 100 and found.row(metric="spoof_accepted_pct")["n"] == 2


@pytest.mark.parametrize(
    "text",
    [
        "bob\nann",
        "\ufeff# mine\r\nann 1\r\n\r\nbob\t0\r\n",
        'speaker,class\n"bob",0\nann;1',
        "'bob' => 0\n'ann' => 1\n================\n'starting_index' => 0\n",
    ],
)
def test_labels_as_people_save_them(tmp_path, text):
    (tmp_path / "labels").write_text(text)
    assert read_labels(tmp_path / "labels") == ["bob", "ann"]


def test_labels_give_the_order_and_a_bad_line_is_named(call, tmp_path, audited):
    (tmp_path / "labels").write_text("böb\nann_<b>\n")
    assert audited("my_model.py:load", "my speakers", eps=0.02, labels="labels").value("none") == 0
    (tmp_path / "labels").write_text("böb 0\nann 0\n")
    with pytest.raises(AsvadvError, match="labels:2: 'ann' or its number is there twice"):
        read_labels(tmp_path / "labels")


def test_a_speechbrain_folder_gives_speechbrains_own_answers(data_dir, speechbrain_folder, audited):
    options = {"eps": 0.01, "max_samples": 2, "max_seconds": 0.2, "quick": True}
    found = audited(speechbrain_folder, data_dir, **options)
    theirs = EncoderClassifier.from_hparams(str(speechbrain_folder))
    saved = DataDir.read(found.out / "adversarial/eps0.01")
    for line in (found.out / "findings.jsonl").read_text().splitlines():
        for finding in json.loads(line):
            scores = theirs.classify_batch(
                torch.from_numpy(saved.load_audio(finding["key"]))[None]
            )[0][0]
            assert finding["score"] == pytest.approx(float(scores[1] - scores[0]), abs=1e-5)
            assert finding["label"] == ["cy", "bob", "ann"].index(saved[finding["key"]].speaker)
    found = audited(speechbrain_folder, data_dir, "asv", **options)
    assert found["data"].startswith("2 trials of data dir, drawn at random")
