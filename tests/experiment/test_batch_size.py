"""``test_batch_size`` fits the work to a machine, and outdates none of it."""

import pytest

from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings

STEPS = """
from asvadv.experiment.parts import in_parts

done = []

def attack(job, batch_size, cut, seed):
    def work(part):
        part = part() if callable(part) else part
        if "g" in part and batch_size > 5:
            raise MemoryError
        done.append("".join(part))
        return "".join(part).upper()

    parts = in_parts(list("abcdefgh"), 2 if cut == "fixed" else batch_size)
    if cut == "hidden":
        parts = [part.copy for part in parts]
    (job.folder / "out").write_text("".join(job.gather(parts, work)))

def summary(job):
    done.append((job.input("attack") / "out").read_text())
"""
BASE = """
test_batch_size: 4
attack: !name:batch_steps.attack {batch_size: !ref <test_batch_size>, cut: fixed, seed: 0}
summary: !name:batch_steps.summary
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs both steps, and returns the work that was done."""
    for name, text in {"batch_steps.py": STEPS, "base.yaml": BASE, "mini.yaml": ""}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    from batch_steps import done

    def run(flags):
        done.clear()
        for step in "attack", "summary":
            Experiment(Settings(tmp_path, "mini", flags), Options(tmp_path / "exp")).run(step)
        return list(done)

    return run


@pytest.mark.parametrize("flag", ["--test_batch_size", "--attack.batch_size"])
def test_finished_jobs_stay_and_say_their_size(run, tmp_path, capsys, flag):
    run("")
    record = (tmp_path / "exp/attack/job.json").read_text()
    assert run(f"{flag} 1") == []
    assert "attack: already done, with batch_size 4\n" in capsys.readouterr().out
    assert (tmp_path / "exp/attack/job.json").read_text() == record
    assert run(f"{flag} 1 --attack.seed 1") == ["ab", "cd", "ef", "gh"]


def test_a_job_that_ran_out_of_memory_keeps_its_finished_parts(run, tmp_path):
    with pytest.raises(MemoryError):
        run("--test_batch_size 8")
    assert run("--test_batch_size 2") == ["gh", "ABCDEFGH"]
    assert "batch_size: 2" in (tmp_path / "exp/attack/hparams.yaml").read_text()


@pytest.mark.parametrize("cut", ["by_size", "hidden"])
def test_parts_that_were_cut_otherwise_are_done_again(run, cut):
    with pytest.raises(MemoryError):
        run(f"--attack.cut {cut} --test_batch_size 6")
    # There are two parts with either size.
    assert run(f"--attack.cut {cut} --test_batch_size 5") == ["abcde", "fgh", "ABCDEFGH"]


def test_only_the_recipes_test_batches_are_exempt(repo):
    found = {
        path.parent.name: Settings(path, "paper").test_batch_sizes
        for path in repo.glob("recipes/*/hparams")
    }
    assert {"detect.batch_size", "evade.batch_size"} <= found["VoxCeleb1"]
    assert "score.batch_size" in found["BTAS"] and "timing.batch_size" not in found["BTAS"]
    assert not [name for names in found.values() for name in names if name.startswith("train")]
