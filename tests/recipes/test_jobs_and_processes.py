"""--nj, failed jobs, and training on several processes."""

import json
import os
import re
import shutil
import signal

import pytest
import torch

from asvadv.loaders.experiment import load_classifier

SHORT = "--epochs 4 --clean_epochs 1 --crops_per_epoch 40 --test_batch_size 4 --train_steps 3"
# SpeakerCNN, but each process leaves its latest weights in WATCH. BREAK names a batch's width or a
# process that fails, or an epoch that waits to be killed.
WATCHED = """
import atexit, os, sys, time, torch
from asvadv.data.datasets import RandomCrops
from asvadv.models import SpeakerCNN

class GlooThread:  # aborts every time, where the real one does so now and then
    def __del__(self, abort=os.abort):
        abort()

def set_epoch(crops, epoch, *more, plain=RandomCrops.set_epoch):
    if os.environ.get("BREAK") == f"epoch {epoch}":
        time.sleep(300)
    plain(crops, epoch, *more)

if "RANK" in os.environ:
    RandomCrops.set_epoch = set_epoch
    sys.gloo_thread = GlooThread()
    atexit.register(os.makedirs, os.path.expandvars("$WATCH/ended $RANK"), exist_ok=True)

class Net(SpeakerCNN):
    def train(self, mode=True):
        if "RANK" in os.environ:
            torch.save(self.state_dict(), os.path.join(os.environ["WATCH"], os.environ["RANK"]))
        return super().train(mode)

    def forward(self, wavs, lengths=None):
        if os.environ.get("BREAK") == f"rank {os.environ.get('RANK')}":
            raise ValueError("a bug in the model")
        if lengths is not None and os.environ.get("BREAK") == str(wavs.shape[1]):
            raise OSError("the disk is full")
        return super().forward(wavs, lengths)
"""


@pytest.fixture(scope="module")
def recipe(run_sh):
    return run_sh("LibriSpeech")


@pytest.fixture
def options(tmp_path, monkeypatch):
    (tmp_path / "watched.py").write_text(WATCHED)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("WATCH", str(tmp_path))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return "--systems", "hat10", "--hparams", f"{SHORT} --model !name:watched.Net"


def test_nj_changes_no_result_and_a_rerun_repeats_only_the_failed_parts(
    recipe, options, tmp_path, monkeypatch
):
    one, two = tmp_path / "one", tmp_path / "two"
    recipe("--exp-dir", one, "--nj", "1", "--stop-stage", "3", *options)
    durations = (one / "data/test/utt2dur").read_text().split()[1::2]
    monkeypatch.setenv("BREAK", str(round(16000 * max(map(float, durations)))))  # in part 5 of 5
    output = recipe("--exp-dir", two, "--nj", "2", "--stop-stage", "3", *options, fails=True)
    assert re.search(r"the disk is full .* \(log: .*white_box.part.1.log\)", output)
    assert not (two / "results.json").exists()
    monkeypatch.delenv("BREAK")
    output = recipe("--exp-dir", two, "--nj", "2", "--stage", "3", "--stop-stage", "3", *options)
    assert sorted(re.findall(r"did (\d) of 5", output)) == ["0", "1"]
    for name in "results.json", "white_box/hat10/outcomes.json":
        assert json.loads((one / name).read_text()) == json.loads((two / name).read_text())


def test_hat_trains_on_two_gloo_processes_and_resumes(recipe, options, tmp_path, monkeypatch):
    options = *options, "--num-nodes", "2", "--stop-stage", "2"
    whole, broken = tmp_path / "whole", tmp_path / "JOB's $$ é"
    output = recipe("--exp-dir", whole, *options)
    assert re.findall(r"epoch (\d)/4 .* (\d+) steps", output) == [(n, "3") for n in "1234"]
    assert len(list(tmp_path.glob("ended ?"))) == 2, "the user's exit handlers must run"
    first, second = (torch.load(tmp_path / rank) for rank in "01")
    torch.testing.assert_close(first, second, rtol=0, atol=0)

    shutil.copytree(whole, broken, ignore=shutil.ignore_patterns("hat10"))
    monkeypatch.setenv("BREAK", "rank 1")
    output = recipe("--exp-dir", broken, *options, fails=True)
    assert re.search(r"ValueError: a bug in the model \(log: .*train.1.log\)", output)
    monkeypatch.setenv("BREAK", "epoch 3")
    with recipe.start("--exp-dir", broken, *options) as process:
        next(line for line in process.stdout if "epoch 2/4" in line)
        os.killpg(process.pid, signal.SIGKILL)
    monkeypatch.delenv("BREAK")
    output = recipe("--exp-dir", broken, *options)
    assert re.findall(r"epoch (\d)/4 .* 3 steps", output) == ["3", "4"]
    assert len(list(broken.glob("train/hat10/save/*"))) == 1
    weights = (load_classifier(exp / "train/hat10").model.state_dict() for exp in (whole, broken))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
