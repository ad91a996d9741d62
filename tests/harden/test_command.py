"""``asvadv harden`` when it is killed, repeated, shared among processes, or called wrongly."""

import json
import subprocess
import sys
import time

import pytest
import torch

from asvadv import AsvadvError, load_model
from asvadv.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


@pytest.fixture
def call(factory, voices):
    quick = "--crop-seconds 0.3 --lr 0.01 --max-samples 2 --quick --precision fp32 --device cpu"
    words = f"harden --task asv --model {factory} --eps 65/32768 {quick}".split()
    return lambda more: [*words, "--data", str(voices / "speakers"), *more.split()]


def weights(folder):
    return torch.cat([each.flatten() for each in torch.load(folder / "weights.pt").values()])


def test_a_killed_run_ends_as_an_unbroken_one(call, tmp_path, capsys):
    with subprocess.Popen([sys.executable, "-m", "asvadv", *call("--updates 40 --out a")]) as run:
        while run.poll() is None and not list(tmp_path.glob("a/save/CKPT*")):
            time.sleep(0.01)
        run.kill()
    with pytest.raises(AsvadvError, match="training has not ended"):
        load_model(tmp_path / "a")
    assert main(call("--updates 40 --out a")) == 0
    out, log = capsys.readouterr()
    assert "epoch 1/40" not in log and "40 updates so far" in log and "Old enrolments" in out
    assert main(call("--updates 40 --out b")) == 0
    assert torch.equal(weights(tmp_path / "a"), weights(tmp_path / "b"))
    capsys.readouterr()
    assert main(call("--updates 40 --out a --max-samples 4 --json")) == 0
    out, log = capsys.readouterr()
    assert "epoch" not in log and json.loads(out)["rows"][0]["n"] == 4
    assert main(call("--updates 41 --out a")) == 1
    assert "differs in updates" in capsys.readouterr().err
    assert main(["report", "a"]) == 0


def test_two_processes_of_torchrun_keep_to_one_plan(call, tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
    words = [*launch, "--local-addr=127.0.0.1", "-m", "asvadv", *call("--minutes 0.02 --out out")]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Verdict") == 1 and done.stderr.count("epoch 3/3") == 1
    assert json.loads((tmp_path / "out/hardened.json").read_text())["updates"] >= 5


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--eps 20", "--eps must lie between 0 and 1"),
        ("--minutes 0", "--minutes must be above 0"),
        ("--batch-size 0", "--batch-size must be above 0"),
        ("--noise -1", "--noise must be"),
        ("--out .", "harden did not make it"),
        ("--test nowhere", "nowhere: no such directory"),
    ],
)
def test_a_mistake_is_one_line_before_any_training(call, capsys, more, words):
    assert main(call(f"--out out {more}")) == 1
    assert words in (log := capsys.readouterr().err) and "epoch" not in log
