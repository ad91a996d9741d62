"""A recipe that is copied out of a built wheel; and one that is killed, or meets a full disk."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import soundfile
import torch

from asvadv.cli.main import main
from asvadv.corpora import librispeech

SHORT = "--epochs 4 --clean_epochs 1 --crops_per_epoch 48 --train_steps 3 --test_batch_size 2"
OPTIONS = ["--systems", "hat10", "--stop-stage", "3", "--ngpu", "0", "--hparams", SHORT]


@pytest.fixture(scope="module")
def installed(repo, tmp_path_factory):
    """The folder into which a wheel, built from the source distribution, was unpacked."""
    work = tmp_path_factory.mktemp("wheel")
    made = ".*", "__pycache__", "tools", "exp", "downloads", "build", "*.egg-info"
    source = shutil.copytree(repo, work / "source", ignore=shutil.ignore_patterns(*made))
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", work, source]
    subprocess.run(build, check=True, capture_output=True, cwd=work)
    [wheel] = work.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(work / "site")
    return work / "site"


def call(installed, *command):
    environment = os.environ | {"PYTHONPATH": str(installed), "PATH": os.defpath}
    environment.pop("ASVADV_PYTHON", None)
    done = subprocess.run(command, env=environment, cwd=installed, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def unbroken(installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("copy") / "my exp é"
    call(installed, sys.executable, "-m", "asvadv", "recipe", "LibriSpeech", folder)
    call(installed, folder / "run.sh", *OPTIONS, "--nj", "1")
    return folder / "exp/mini"


def test_the_wheel_adds_one_package_and_its_recipe_runs(installed, unbroken):
    assert {path.name for path in installed.iterdir() if path.suffix != ".dist-info"} == {"asvadv"}
    assert "Table 1" in (unbroken / "report.html").read_text()


@pytest.mark.parametrize("name", ["ASVspoof2019", "BTAS", "BTAS/VoxCeleb1", "VoxCeleb1"])
def test_the_other_recipes_are_copied_whole(installed, repo, tmp_path, name):
    call(installed, sys.executable, "-m", "asvadv", "recipe", name.split("/")[0], tmp_path)
    copy, source = tmp_path / name.partition("/")[2], repo / "recipes" / name.split("/")[-1]
    assert "Stages:" in call(installed, copy / "run.sh", "--help")
    assert "../Vox" not in (copy / "run.sh").read_text() + (copy / "README.md").read_text()
    for path in source.glob("hparams/*.yaml"):
        assert (copy / "hparams" / path.name).read_text() == path.read_text()


def test_a_copy_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "run.sh").write_text("mine")
    assert main(["recipe", "BTAS", str(tmp_path)]) == main(["recipe", "BTSA", "x"]) == 1
    assert (tmp_path / "run.sh").read_text() == "mine" and "'BTAS'?" in capsys.readouterr().err


def test_killed_at_several_points_and_out_of_disk_it_ends_as_an_unbroken_run(
    run_sh, unbroken, tmp_path
):
    recipe, arguments = run_sh("LibriSpeech"), ["--exp-dir", tmp_path, *OPTIONS]

    def kill_once(pattern, *more, meanwhile=None):
        with recipe.start(*arguments, *more) as process:
            while not any(tmp_path.glob(pattern)):
                assert process.poll() is None, process.stdout.read()
                time.sleep(0.002)
            os.killpg(process.pid, signal.SIGSTOP)
            try:
                assert not meanwhile or meanwhile in recipe(*arguments, fails=True)
            finally:
                os.killpg(process.pid, signal.SIGKILL)

    kill_once("corpus/LibriSpeech/.*.tmp/9002", meanwhile="another run is using")
    recipe(*arguments, "--stop-stage", "1")

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    with recipe.start(*arguments, "--stage", "2", preexec_fn=small_disk) as process:
        assert "the checkpoint cannot be written" in process.stdout.read()
    assert process.returncode and not any(tmp_path.glob("train/hat10/save/CKPT*"))
    kill_once("train/hat10/save/CKPT*", "--stage", "2")
    recipe(*arguments, "--stop-stage", "2")
    kill_once("white_box/hat10/.parts/[0-9]", "--stage", "3", "--nj", "2")
    output = recipe(*arguments)
    assert "train/hat10: already done" in output and not any(tmp_path.rglob(".*.tmp"))
    assert (tmp_path / "log/train.1.log").read_text().count("epoch 1/4") <= 1
    for name in "results.json", "white_box/hat10/outcomes.json":
        assert (tmp_path / name).read_text() == (unbroken / name).read_text()
    weights = (next(exp.glob("train/*/save/*/model.ckpt")) for exp in (tmp_path, unbroken))
    torch.testing.assert_close(*map(torch.load, weights), rtol=0, atol=0)


def test_every_kind_of_unusable_recording_is_named_at_preparation(run_sh, tmp_path):
    subset = librispeech.synthesize(tmp_path, 2, 5, 0.5, 0)
    empty, cut, silent, nan, short, upper, *_ = sorted(subset.rglob("*.flac"))
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:3000])
    soundfile.write(silent, np.zeros(8000), 16000)
    soundfile.write(nan, np.full(8000, np.nan), 16000, "FLOAT", format="WAV")
    soundfile.write(short, np.full(100, 0.1), 16000)
    upper.rename(upper.with_suffix(".FLAC")).with_name(f"._{upper.name}").write_bytes(b"litter")
    output = run_sh("LibriSpeech")("--data-root", subset, "--exp-dir", tmp_path / "exp", fails=True)
    assert "5 recording(s) cannot be used" in output and "Traceback" not in output
    listed = (tmp_path / "exp/data/unusable.txt").read_text()
    assert all(path.name in listed for path in (empty, cut, silent, nan, short))
