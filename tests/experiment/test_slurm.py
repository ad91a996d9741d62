"""The Slurm runner, against an ``sbatch`` that runs each job on the spot."""

import os
import shutil
import subprocess

import pytest

# KILL ends the job's script as a time limit does, and SAYS is Slurm's last line in its output.
SBATCH = """#!/usr/bin/env bash
echo "$*" >>"$CALLS"
echo "Submitted batch job 7"
script=${*: -1}
output=$(dirname "$script")/1.out
SLURM_ARRAY_TASK_ID=1 bash "$script" >"$output" 2>&1
[[ -z ${KILL:-} ]] || rm "$(dirname "$script")/1.status"
echo "${SAYS:-}" >>"$output"
"""
RUN_SH = """#!/usr/bin/env bash
set -euo pipefail
source "$(dirname "$0")/egs_common/recipe.sh" "$@"
begin standard
if stage 0 "Both kinds"; then
  on_cpu step data
  step train
fi
"""
OLD_CMD_SH = """
backend=slurm
sbatch_options=(--partition=all)
cmd=("$(dirname "${BASH_SOURCE[0]}")/run_slurm.sh" ${sbatch_options[@]+"${sbatch_options[@]}"} --)
"""


@pytest.fixture
def site(tmp_path, repo, monkeypatch):
    """A recipe whose steps do nothing, on a machine with that ``sbatch``."""
    shutil.copytree(repo / "egs_common", tmp_path / "egs_common")
    programs = {"bin/sbatch": SBATCH, "bin/squeue": "#!/bin/sh\n", "run.sh": RUN_SH}
    for name, text in (programs | {"hparams/mini.yaml": ""}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    monkeypatch.setenv("ASVADV_PYTHON", "true")
    monkeypatch.setenv("ASVADV_BACKEND", "slurm")
    return tmp_path


def submitted(site, gpus):
    """The options of each call of ``sbatch`` that choose a place for the job."""
    subprocess.run([site / "run.sh", "--ngpu", gpus], check=True, capture_output=True)
    return [
        [word for word in call.split() if word.startswith(("--gres", "--partition", "--account"))]
        for call in (site / "calls").read_text().splitlines()
    ]


@pytest.mark.parametrize(
    ("gpus", "training"),
    [
        ("1", ["--gres=gpu:1", "--account=a", "--partition=gpu"]),
        ("0", ["--account=a", "--partition=cpu"]),
    ],
)
def test_cpu_and_gpu_steps_have_options_of_their_own(site, gpus, training):
    path = site / "egs_common/cmd.sh"
    options = {"": "--account=a", "cpu_": "--partition=cpu", "gpu_": "--partition=gpu"}
    for kind, option in options.items():
        name = f"sbatch_{kind}options"
        path.write_text(path.read_text().replace(f"{name}=()", f"{name}=({option})"))
    assert submitted(site, gpus) == [["--account=a", "--partition=cpu"], training]


def test_a_cmd_sh_with_one_list_serves_both(site):
    (site / "egs_common/cmd.sh").write_text(OLD_CMD_SH)
    assert submitted(site, "1") == [["--partition=all"], ["--gres=gpu:1", "--partition=all"]]


def failure(site, script):
    """What the runner says of a job that fails, and the job's log."""
    call = [site / "egs_common/run_slurm.sh", "--", "1", "0", "1", "JOB=1:1", site / "a.JOB.log"]
    done = subprocess.run([*call, "bash", "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    return done.stderr.strip().splitlines()[-1], (site / "a.1.log").read_text()


@pytest.mark.parametrize("prefix", ["slurmstepd: ", "slurmstepd-n1: ", "[2025-11-02T19:04:29.9] "])
@pytest.mark.parametrize("leaves_status", [False, True])
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("*** JOB 7 ON n1 CANCELLED AT 2025-11-02T19:04:29 DUE TO TIME LIMIT ***", "time limit"),
        ("*** JOB 7 ON n1 CANCELLED AT 2025-11-02T19:04:29 DUE TO PREEMPTION ***", "PREEMPTION ("),
        ("Detected 1 oom_kill event in StepId=7.batch.", "ran out of memory; raise --mem"),
        ("Detected 2 oom-kill event(s) in step 7.batch cgroup.", "ran out of memory"),
    ],
)
def test_the_cause_of_a_kill_is_shown(site, monkeypatch, prefix, leaves_status, words, cause):
    monkeypatch.setenv("SAYS", f"{prefix}error: {words}")
    monkeypatch.setenv("KILL", "" if leaves_status else "yes")
    message, log = failure(site, "exit 137")
    assert cause in message and "a.1.log" in message and words in log


def test_a_kill_of_which_slurm_says_nothing_is_still_a_failure(site, monkeypatch):
    monkeypatch.setenv("KILL", "yes")
    assert "cancelled, or out of time or memory" in failure(site, "true")[0]


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        ("srun: error: n1: task 0: Out Of Memory\nsrun: Terminating StepId=7.0", "out of memory"),
        (
            "Traceback (most recent call last):\n  File x\nRuntimeError: CUDA error: bad address\n"
            "Compile with TORCH_USE_CUDA_DSA to enable assertions.",
            "RuntimeError: CUDA error: bad address (log",
        ),
        (
            "Traceback (most recent call last):\n  File x\nRuntimeError: in loading Net:\n"
            "\tMissing key a\n\tMissing key b",
            "RuntimeError: in loading Net: Missing key a (log",
        ),
    ],
)
def test_a_failed_job_shows_its_cause_and_not_its_last_words(site, errors, cause):
    assert cause in failure(site, f"echo '{errors}' >&2; exit 1")[0]
