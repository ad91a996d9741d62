"""What a copied ``egs_common``, and a user's own step, ask of the package."""

import json
import os
import subprocess
import sys

import pytest

from asvadv.data import DataDir

from .stored import Experiment

OWN_STEPS = """
import sys
import time


def note(job):
    speakers = (job.input("train/standard") / "speakers.txt").read_text().split()
    (job.folder / "note.txt").write_text(" ".join([job.system, *speakers]))
    job.say("noted")


def wait(job):
    print("waiting", file=sys.stderr, flush=True)
    time.sleep(100)
"""


@pytest.fixture
def experiment(root, expected):
    return Experiment(root, "LibriSpeech", expected["experiments"]["LibriSpeech"], root / "recipes")


def with_own_step(experiment, function):
    """The flag that puts a function of ``OWN_STEPS`` in the place of the step ``examples``."""
    (experiment.recipe / "own_steps.py").write_text(OWN_STEPS)
    return f"{experiment.options[0]} --examples !name:own_steps.{function}"


def test_the_documented_data_step_runs_and_watches_its_files(root, experiment):
    fresh = root / "fresh"
    assert experiment.call("data", f"--exp-dir={fresh}") == 0
    test = DataDir.read(fresh / "data/test")
    assert [(each.id, each.duration) for each in test] == [("ann_1", 0.3), ("bob_1", 0.3)]
    assert json.loads((fresh / "data/results.json").read_text())["data"] == "Our own recordings"
    assert experiment.call("data", f"--exp-dir={fresh}", "--open") == 3
    (root / "audio/flat/ann_0.wav").unlink()
    assert experiment.call("data", f"--exp-dir={fresh}", "--open") == 0


def test_a_job_has_a_folder_a_system_inputs_and_a_voice(experiment, capsys):
    assert experiment.call("examples/fgsm_at", with_own_step(experiment, "note")) == 0
    assert (experiment.folder / "examples/fgsm_at/note.txt").read_text() == "fgsm_at ann bob"
    assert "noted" in capsys.readouterr().out


def test_jobs_share_a_step_as_steps_sh_tells_them(experiment):
    job, jobs = "iteration_sweep/standard", ["--gpus=0", "--jobs=2"]
    assert experiment.call(job, "--open") == 0
    assert [experiment.call(job, *jobs, f"--job={n}", "--parts") for n in (1, 2)] == [0, 0]
    assert experiment.call(job, "--open") == 0
    assert experiment.call(job, "--job=1", "--jobs=1") == 0
    assert experiment.call(job, "--open") == 3
    assert json.loads((experiment.folder / job / "outcomes.json").read_text())["outcomes"]


def test_origins_takes_the_system_that_another_starts_from(root, expected):
    plan = expected["experiments"]["ASVspoof2019"]
    experiment = Experiment(root, "ASVspoof2019", plan, root / "recipes")
    assert experiment.call("train/pgd10_at", "--origins", "--open") == 3
    assert experiment.call("train/pgd10_at", "--open") == 0


def start(experiment, arguments, variables, **options):
    call = [sys.executable, experiment.recipe / "egs_common/step.py", *arguments]
    paths = os.pathsep.join(filter(None, [str(experiment.recipe), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(call, env=os.environ | {"PYTHONPATH": paths} | variables, **options)


def test_a_step_shows_progress_on_the_terminal_and_ends_with_its_caller(experiment):
    arguments = [*experiment.arguments("examples"), with_own_step(experiment, "wait")]
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as caller:
        variables = {"ASVADV_CALLER_PID": str(caller.pid), "ASVADV_PROGRESS_FD": "1"}
        step = start(experiment, arguments, variables, stdout=subprocess.PIPE, text=True)
        try:
            assert "waiting\n" in step.stdout
            caller.communicate()
            assert step.wait(timeout=60) != 0
        finally:
            step.kill()
            step.communicate()


def test_training_under_torchrun_meets_in_the_named_file(root, experiment):
    variables = dict.fromkeys(["RANK", "LOCAL_RANK"], "0") | {
        "WORLD_SIZE": "1",
        "ASVADV_STORE_FILE": str(root / "workers"),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    job = experiment.plan["interrupted"]
    with start(experiment, [*experiment.arguments(job), "--distributed"], variables) as step:
        assert step.wait() == 0
    assert experiment.call(job, "--open") == 3
