"""The audit on data as it is distributed."""

import json

import numpy as np
import pytest
import torch

from asvadv.audit import audit
from asvadv.cli.main import main
from asvadv.data import DataDir, write_audio

OPTIONS = {"eps": 1e-4, "quick": True, "progress": False}


def tone(path, voice):
    write_audio(path, 0.2 * np.sin(2 * np.pi * (voice + 1) * np.arange(64) / 64))


def spectrum(wavs):
    return torch.fft.rfft(wavs).abs()


def clean(results):
    rows = (r for r in results["rows"] if (r["attack"], r["metric"]) == ("none", "accuracy_pct"))
    return next((row["value"], row["n"]) for row in rows)


def test_protocols_label_the_audited_and_the_development_audio(tmp_path, capsys):
    for number in range(8):
        tone(tmp_path / f"data/flac/E_{number:04}.wav", number % 2)
    rows = [f"S_10 E_{n:04} - {['- bonafide', 'A07 spoof'][n % 2]}\n" for n in range(10)]
    (tmp_path / "data/dev.txt").write_text("".join(rows[:2]))
    (tmp_path / "data/eval.txt").write_text("".join(rows[2:]))
    (tmp_path / "cm.py").write_text(
        "import torch\ndef load():\n    return lambda wavs: torch.fft.rfft(wavs).abs()[:, 1]\n"
    )
    call = f"audit --task cm --model {tmp_path}/cm.py:load --eps 1e-4 --quick --json".split()
    call += ["--data", str(tmp_path / "data"), "--out", str(tmp_path / "out")]
    assert main(call) == 1 and "--protocol" in capsys.readouterr().err
    lists = f"--protocol {tmp_path}/data/eval.txt --dev-protocol {tmp_path}/data/dev.txt"
    assert main(call + lists.split()) == 0
    results = json.loads(capsys.readouterr().out)
    warnings = " ".join(results["warnings"])
    assert clean(results) == (100, 6) and "E_0008, E_0009" in warnings
    assert "development data" in results["data"] and "flatters" not in warnings


def test_nested_speakers_are_counted_and_a_manifest_of_them_is_the_same(tmp_path):
    names = [f"DR{voice % 2}/who{voice}/SX{n}" for voice in range(4) for n in range(2)]
    for number, name in enumerate(names):
        tone(tmp_path / f"corpus/{name}.wav", number // 2)
    rows = (json.dumps({"audio_filepath": f"corpus/{name}.wav"}) for name in names)
    (tmp_path / "all.jsonl").write_text("\n".join(rows))
    found = [
        audit(spectrum, tmp_path / name, task="asv", out=tmp_path / f"{name}.out", **OPTIONS)
        for name in ("corpus", "all.jsonl")
    ]
    assert found[0]["rows"] == found[1]["rows"] and clean(found[0])[0] == 100
    assert all("4 speakers" in each["data"] and "level 2" in each["data"] for each in found)


@pytest.mark.parametrize("enrolled", [False, True])
def test_listed_trials_need_no_speaker_folders(tmp_path, enrolled):
    for number in range(6):
        tone(tmp_path / f"flat/u{number:02}.wav", number % 2)
    first = "ann" if enrolled else "u00.wav"
    (tmp_path / "list").write_text(f"1 {first} u04.wav\n0 {first} u05.wav\n")
    (tmp_path / "enrol").write_text("ann u00,u02\n")
    lists = {"trials": tmp_path / "list", "enrolments": tmp_path / "enrol" if enrolled else ()}
    results = audit(
        spectrum, tmp_path / "flat", task="asv", out=tmp_path / "out", **lists, **OPTIONS
    )
    saved = DataDir.read(tmp_path / "out/adversarial/eps0.0001")
    assert clean(results) == (100, 2) and len(saved) == 3 + enrolled and len(saved.trials) == 2
