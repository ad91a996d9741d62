"""An audit in several processes, and in a limited time."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import torch

from asvadv import AsvadvError
from asvadv.audit import progress
from asvadv.cli.main import main
from asvadv.data import DataDir

MODEL = """
import os, pathlib, sys, time, torch

class Mean(torch.nn.Module):
    def forward(self, wavs):
        if pathlib.Path("out/findings.jsonl").exists():
            pathlib.Path(f"at_work.{os.getpid()}").touch()
            if os.environ.get("STALLS"):
                sys.stdin.read()
            # So that neither does all the work before the other has started.
            while len([*pathlib.Path().glob("at_work.*")]) < 2:
                time.sleep(0.01)
        return 100 * wavs.mean(1)

def load():
    return Mean()
"""
# Some fall and some survive, so that the black box and the EER both have rounds of their own.
LEVELS = [-0.001, -0.002, -0.003, -0.05, 0.002, 0.004, 0.042, 0.055, 0.09, 0.1, -0.11, 0.12]
CALL = "audit --task cm --model model.py:load --data data --eps 0.02 0.03 --quick --device cpu"
ASVADV = [sys.executable, "-m", "asvadv", *CALL.split(), "--out", "out"]


@pytest.fixture
def data(stored):
    wavs = [torch.full([100 + n], level) for n, level in enumerate(LEVELS)]
    return stored(wavs, [level > 0 for level in LEVELS], task="cm")


@pytest.fixture
def assert_as_alone(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    assert main([*CALL.split(), "--out", "alone"]) == 0

    def content(folder):
        audio = {p.relative_to(folder): p.read_bytes()[-400:] for p in folder.glob("adv*/*/wav/*")}
        lines = sorted((folder / "findings.jsonl").read_text().splitlines())
        return re.sub('"Date": ".*"', "", (folder / "results.json").read_text()), lines, audio

    def check():
        assert len([*tmp_path.glob("at_work.*")]) == 2
        assert content(tmp_path / "out") == content(tmp_path / "alone")

    return check


def test_nj_processes(assert_as_alone):
    assert main([*CALL.split(), "--out", "out", "--nj", "2"]) == 0
    assert_as_alone()


def test_torchrun(assert_as_alone):
    launch = (
        "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d --local-addr 127.0.0.1"
    )
    launch += " --rdzv-endpoint 127.0.0.1:0"
    subprocess.run([sys.executable, *launch.split(), *ASVADV[1:]], check=True, timeout=300)
    assert_as_alone()


def test_a_slurm_array_of_which_one_task_is_killed(assert_as_alone, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "7")
    journal = tmp_path / "out/findings.jsonl"
    with ExitStack() as stack:

        def started(**more):
            task = subprocess.Popen(ASVADV, env=os.environ | more, stdin=subprocess.PIPE)
            stack.enter_context(task)
            stack.callback(task.kill)
            return task

        def wait_for(condition, task):
            while not condition():
                assert task.poll() is None
                time.sleep(0.01)

        stalled = started(STALLS="1")
        wait_for(lambda: [*tmp_path.glob("at_work.*")], stalled)
        assert main([*CALL.split(), "--out", "out", "--seed", "1"]) == 1
        assert "with another model, other data or other options" in capsys.readouterr().err
        (tmp_path / f"at_work.{os.getpid()}").unlink()
        other = started()
        wait_for(lambda: journal.read_text().count("\n") == len(LEVELS) - 1, other)
        stalled.kill()
        assert other.wait(300) == 0
    assert_as_alone()


@pytest.fixture
def slow(monkeypatch):
    """A model whose passes take a second each, on a clock that nothing else moves."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def model(wavs):
        clock.now += 1
        return 100 * wavs.mean(1)

    return model, clock


def test_minutes_bound_the_run_and_the_same_call_goes_on(slow, data, audited):
    (model, clock), options = slow, {"eps": 0.03, "quick": True, "threshold": 0}
    whole, clock.now = audited(model, data, "cm", **options), 0
    found = audited(model, data, "cm", minutes=6, **options)
    count = found.row()["n"]
    assert clock.now < 6 * 60 + 5 and 0 < count == found.row("none")["n"] < len(LEVELS)
    assert found.warns("The time ran out") and f"time for {count} of these 12" in found["data"]
    assert len(DataDir.read(found.out / "adversarial/eps0.03")) == count
    assert "met only some attacks" in found["summary"]["void"][0]
    again = audited(model, data, "cm", out=found.out, **options)
    assert again["rows"] == whole["rows"] and again["warnings"] == whole["warnings"]
    assert not (found.out / "superseded").exists()


def test_a_large_set_gets_a_result_before_all_of_it_is_scored(slow, stored, audited):
    model, clock = slow
    data = stored([torch.full([100 + n], 0.01 * (-1) ** n) for n in range(200)], [1, 0] * 100)
    found = audited(model, data, eps=0.03, minutes=4)
    assert clock.now < 4 * 60 + 5 and found.value() == 0 and 8 < found.row()["n"] < 40


def test_too_little_time_is_an_error(slow, data, audited):
    with pytest.raises(AsvadvError, match="give more --minutes"):
        audited(slow[0], data, "cm", eps=0.03, minutes=0.01)


def test_the_clean_scores_are_kept_for_the_same_model_and_audio_alone(slow, data, audited):
    model, clock = slow
    options = {"task": "cm", "clean_only": True, "threshold": 0}
    out, first = audited(model, data, **options).out, clock.now
    assert audited(model, data, out=out, **options).value("none") == 100
    assert clock.now - first <= first - 5 * len(LEVELS)
    assert audited(lambda wavs: -model(wavs), data, out=out, **options).value("none") == 0


def test_progress_shows_the_cost_and_the_result_so_far(assert_as_alone, capsys):
    assert main([*CALL.split(), "--out", "other", "--json"]) == 0
    said = capsys.readouterr()
    worst = [row for row in json.loads(said.out)["rows"] if row["attack"] == "worst_case"]
    assert "A gradient step takes" in said.err and "if none does" in said.err
    assert f"robust accuracy {worst[-4]['value']:.0f} %" in said.err
