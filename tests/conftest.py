import gc
import json
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hyperpyyaml import load_hyperpyyaml
from hypothesis import settings
from speechbrain.dataio.encoder import CategoricalEncoder
from speechbrain.utils.importutils import LazyModule

from asvadv.corpora.voices import make_voices
from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings

# Hypothesis scans sys.modules, and SpeechBrain's lazy aliases there raise when they are touched.
for alias in [name for name, module in sys.modules.items() if isinstance(module, LazyModule)]:
    del sys.modules[alias]

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SLOWEST = ["recipes", "test_docs.py", "gpu", "release", "harden", "audit"]


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the processes end together."""
    items.sort(key=lambda item: [name not in item.path.parts[-2:] for name in SLOWEST])
    gc.freeze()  # or each collection walks all of torch's objects


def pytest_runtest_protocol():
    """Start each test alike. Unlike a fixture of this folder, a hook reaches the doctests too."""
    torch.manual_seed(0)
    torch.set_flush_denormal(False)  # a recipe's step turns it on, and Hypothesis's floats refuse
    sys.modules.pop("mine", None)  # several tests bring a user's file of this name


@pytest.fixture(scope="session")
def repo():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("ASVADV_TEST_DATA"):
        pytest.skip("set ASVADV_TEST_DATA to the folder of real test data")
    return Path(os.environ["ASVADV_TEST_DATA"]).absolute()


@pytest.fixture
def speech():
    """One second of a synthetic voice."""
    random = np.random.default_rng(0)
    return make_voices(2, random)[0].speak(1.0, random)


@pytest.fixture
def wavs(speech):
    return torch.from_numpy(speech)[None]


HYPERPARAMS = """
compute_features: !new:speechbrain.lobes.features.Fbank {n_mels: 20}
mean_var_norm: !new:speechbrain.processing.features.InputNormalization
  {norm_type: sentence, std_norm: false}
embedding_model: !new:speechbrain.lobes.models.ECAPA_TDNN.ECAPA_TDNN
  {input_size: 20, channels: [16, 16, 16, 16, 48], lin_neurons: 8,
   attention_channels: 8, se_channels: 8}
classifier: !new:speechbrain.lobes.models.ECAPA_TDNN.Classifier {input_size: 8, out_neurons: 3}
label_encoder: !new:speechbrain.dataio.encoder.CategoricalEncoder
modules:
  compute_features: !ref <compute_features>
  mean_var_norm: !ref <mean_var_norm>
  embedding_model: !ref <embedding_model>
  classifier: !ref <classifier>
pretrainer: !new:speechbrain.utils.parameter_transfer.Pretrainer
  loadables:
    embedding_model: !ref <embedding_model>
    classifier: !ref <classifier>
    label_encoder: !ref <label_encoder>
"""


@pytest.fixture
def speechbrain_folder(tmp_path):
    """An untrained ECAPA-TDNN that knows cy, bob and ann, saved as SpeechBrain publishes one."""
    folder = tmp_path / "ecapa"
    folder.mkdir()
    (folder / "hyperparams.yaml").write_text(HYPERPARAMS)
    parts, labels = load_hyperpyyaml(HYPERPARAMS), CategoricalEncoder()
    for name in "embedding_model", "classifier":
        torch.save(parts[name].state_dict(), folder / f"{name}.ckpt")
    labels.update_from_iterable(["cy", "bob", "ann"])
    labels.save(folder / "label_encoder.ckpt")
    return folder


@pytest.fixture
def data_dir(tmp_path):
    """A Kaldi data dir, written by hand: two speakers with three synthetic utterances each."""
    folder = tmp_path / "data dir"
    folder.mkdir()
    random = np.random.default_rng(0)
    tables = {"wav.scp": "", "utt2spk": ""}
    for speaker, voice in zip(["ann", "bob"], make_voices(2, random), strict=True):
        for number, seconds in enumerate([0.5, 0.75, 0.6], start=1):
            key = f"{speaker}-{number}"
            soundfile.write(folder / f"{key}.wav", voice.speak(seconds, random), 16000)
            tables["wav.scp"] += f"{key} {folder / key}.wav\n"
            tables["utt2spk"] += f"{key} {speaker}\n"
    for name, text in tables.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="session")
def warm_python(repo):
    """A program for ``ASVADV_PYTHON`` that starts a step at once. Signals do not reach the step."""
    script = repo / "tests/warm_python.py"
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        address, python = f"{folder}/socket", Path(folder, "python")
        client = shlex.join([sys.executable, "-I", str(script), address])
        python.write_text(f'#!/usr/bin/env bash\nexec {client} "$@"\n')
        python.chmod(0o755)
        with subprocess.Popen(
            [sys.executable, script, "--serve", address],
            env=os.environ | runpy.run_path(str(script))["AT_START"],
            stdout=subprocess.PIPE,
        ) as server:
            try:
                assert server.stdout.readline() == b"ready\n"
                yield str(python)
            finally:
                server.kill()


@pytest.fixture(scope="session")
def run_sh(repo, tmp_path_factory, warm_python):
    """Makes a function that calls a recipe as users do, from another directory."""

    def for_recipe(name):
        def start(*arguments, python=sys.executable, **options):
            return subprocess.Popen(
                [repo / "recipes" / name / "run.sh", "--ngpu", "0", "--nj", "1", *arguments],
                cwd=tmp_path_factory.getbasetemp(),
                env=os.environ | {"ASVADV_PYTHON": python, name.upper(): ""},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                start_new_session=True,
                **options,
            )

        def run(*arguments, fails=False):
            with start(*arguments, python=warm_python) as process:
                output = process.stdout.read()
            assert bool(process.returncode) == fails, output
            return output

        run.start = start
        return run

    return for_recipe


@pytest.fixture
def rerun(repo, tmp_path, monkeypatch):
    """Runs some jobs of a copy of a finished ``mini`` with other settings, and reads its report."""
    monkeypatch.syspath_prepend(repo / "tests")
    monkeypatch.setattr("asvadv.steps.reporting.write_page", lambda *_: None)  # slow, and not read

    def run(recipe, exp, systems, names, flags):
        if not (copy := tmp_path / "rerun").exists():
            shutil.copytree(exp, copy, symlinks=True)
        settings = Settings(repo / "recipes" / recipe / "hparams", "mini", flags)
        experiment = Experiment(settings, Options(copy, tuple(systems.split())))
        for name in *names.split(), "report":
            experiment.run(name, always=name == "report")
        return json.loads((copy / "results.json").read_text())

    return run


class MirrorHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path not in self.server.files:
            return self.send_error(404)
        content = self.server.files[self.path]
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.starts.append(start)
        start *= self.server.honours_ranges
        if start >= len(content):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(content) - start))
        self.end_headers()
        self.wfile.write(content[start:][: self.server.most_bytes])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(monkeypatch):
    """A download server on loopback, which hangs up after ``most_bytes``."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), MirrorHandler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.files, server.starts, server.most_bytes, server.honours_ranges = {}, [], None, True
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
