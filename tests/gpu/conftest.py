"""This folder's tests run on a pretend GPU. A device cannot be unregistered, so each file's tests
run in a pytest of their own, whose reports are replayed here.

To debug, run them directly: ``ASVADV_FAKE_GPU=1 pytest tests/gpu/test_audit.py --pdb``.
"""

import json
import os
import runpy
import subprocess
import sys
import tempfile
from operator import attrgetter
from pathlib import Path

import pytest
import torch

from asvadv.cli.step import main as run_step
from asvadv.steps import runtime

HERE = Path(__file__).parent
IS_INSIDE = bool(os.environ.get("ASVADV_FAKE_GPU"))
PRIVATE_API = [
    "utils.backend_registration._setup_privateuseone_for_python_backend",
    "utils._python_dispatch.return_and_correct_aliasing",
    "library._scoped_library",
    "autograd._engine_run_backward",
    "__future__._overwrite_module_params_on_conversion",
    "Tensor._make_wrapper_subclass",
    "_C._current_graph_task_id",
    "_C._disabled_torch_function_impl",
    "_C._set_only_lift_cpu_tensors",
]
# Stands in for Python in run.sh, and hands each call of step.py to the test's process.
RELAY = """#!/usr/bin/env bash
[[ $1 == */step.py ]] || exec "$REAL_PYTHON" "$@"
printf '%s\\0' "${@:2}" >>"$RELAY_FOLDER/arguments"
echo >&"$RELAY_CALLS"
read -r status <&"$RELAY_ANSWERS"
exit "$status"
"""

collect_ignore = ["fake_gpu.py"]
_reports = {}


def _missing_api():
    for name in PRIVATE_API:
        try:
            attrgetter(name)(torch)
        except AttributeError:
            return name
    return None


def _choose_device(job, plain=runtime.choose_device):
    return "gpu:0" if job.options.gpus else plain(job)


if IS_INSIDE:
    runtime.choose_device = _choose_device  # before any step imports it


def pytest_itemcollected(item):
    if name := _missing_api():
        reason = f"the pretend GPU needs torch.{name}, which torch {torch.__version__} lacks"
        item.add_marker(pytest.mark.skip(reason=reason))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if path := os.environ.get("ASVADV_FAKE_GPU_REPORTS"):
        plain = item.config.hook.pytest_report_to_serializable(config=item.config, report=report)
        with open(path, "a", encoding="utf-8") as file:
            print(json.dumps(plain), file=file)
    return report


def pytest_runtest_protocol(item, nextitem):
    if IS_INSIDE or item.path.parent != HERE or _missing_api():
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    if item.nodeid not in _reports:
        _run_apart([other for other in item.session.items if other.path == item.path])
    for report in _reports[item.nodeid]:
        item.ihook.pytest_runtest_logreport(report=report)
    item.session._setupstate.teardown_exact(nextitem)  # what the test before this file left open
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def _run_apart(items):
    config = items[0].config
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reports")
        path.touch()
        options = ["-q", "-p", "no:cacheprovider", f"--basetemp={folder}/tmp"]
        inside = {"ASVADV_FAKE_GPU": "1", "ASVADV_FAKE_GPU_REPORTS": str(path)}
        done = subprocess.run(
            [sys.executable, "-m", "pytest", *options, *(item.nodeid for item in items)],
            cwd=config.rootpath,
            env={k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")} | inside,
            capture_output=True,
            text=True,
        )
        lines = path.read_text(encoding="utf-8").splitlines()
    restore = config.hook.pytest_report_from_serializable
    reports = [restore(config=config, data=json.loads(line)) for line in lines]
    for item in items:
        own = [report for report in reports if report.nodeid == item.nodeid]
        for report in own:
            if isinstance(report.longrepr, list):  # JSON has no tuples
                report.longrepr = tuple(report.longrepr)
        if not own or own[-1].when != "teardown":
            why = f"the subprocess ended with {done.returncode}:\n{done.stdout}{done.stderr}"
            own = [pytest.TestReport(item.nodeid, item.location, {}, "failed", why, "call")]
        _reports[item.nodeid] = own


@pytest.fixture(scope="session")
def fake_gpu():
    return runpy.run_path(str(HERE / "fake_gpu.py"))["fake_gpu"]


@pytest.fixture
def gpu(fake_gpu):
    with fake_gpu() as gpu:
        yield gpu


@pytest.fixture(scope="session")
def run_recipe(repo, fake_gpu, tmp_path_factory):
    """Runs a recipe's own ``run.sh --ngpu 1``, with every step in this process.

    No step that asks for a GPU may differentiate a network on the host. It gives the names of the
    steps that ran a network on the GPU, and the rows of ``results.json``.
    """
    folder = tmp_path_factory.mktemp("relay")
    (folder / "python").write_text(RELAY)
    (folder / "python").chmod(0o755)

    def serve(work):
        words = (folder / "arguments").read_text().split("\0")[:-1]
        (folder / "arguments").unlink()
        if "--lock-fd" in words:  # it is open in run.sh alone
            del words[words.index("--lock-fd") : words.index("--lock-fd") + 2]
        if "--gpus=1" not in words:
            return run_step(words)
        with fake_gpu() as gpu:
            status = run_step(words)
        name = next(word for word in words if not word.startswith("--"))
        assert not gpu.on_host["convolution_backward"], f"{name} ran on the host"
        if gpu.on_device["convolution"] > gpu.on_host["convolution"]:
            work.add(name)
        return status

    def run(name, exp_dir, *arguments):
        (calls, calling), (answered, answers), work = os.pipe(), os.pipe(), set()
        relay = {"FOLDER": folder, "CALLS": calling, "ANSWERS": answered}
        env = {f"RELAY_{key}": str(value) for key, value in relay.items()}
        env |= {"ASVADV_PYTHON": str(folder / "python"), "REAL_PYTHON": sys.executable}
        options = ["--ngpu", "1", "--nj", "1", "--exp-dir", exp_dir, *arguments]
        with (
            subprocess.Popen(
                [repo / "recipes" / name / "run.sh", *options],
                env=os.environ | env | {"ASVADV_BACKEND": "local"},
                pass_fds=[calling, answered],
            ) as process,
            open(calls) as requests,
            open(answers, "w") as replies,
        ):
            os.close(calling)
            os.close(answered)
            for _ in requests:
                print(serve(work), file=replies, flush=True)
        assert process.returncode == 0
        return work, json.loads((exp_dir / "results.json").read_text())["rows"]

    return run
