import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import settings
from speechbrain.utils.importutils import LazyModule

from asvadv.corpora.voices import make_voices

# Hypothesis scans sys.modules, and SpeechBrain's lazy aliases there raise when they are touched.
for alias in [name for name, module in sys.modules.items() if isinstance(module, LazyModule)]:
    del sys.modules[alias]

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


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
def run_sh(repo, tmp_path_factory):
    """Makes a function that calls a recipe as users do, from another directory."""

    def for_recipe(name):
        def start(*arguments, **options):
            return subprocess.Popen(
                [repo / "recipes" / name / "run.sh", "--ngpu", "0", "--nj", "1", *arguments],
                cwd=tmp_path_factory.getbasetemp(),
                env=os.environ | {"ASVADV_PYTHON": sys.executable, name.upper(): ""},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                start_new_session=True,
                **options,
            )

        def run(*arguments, fails=False):
            with start(*arguments) as process:
                output = process.stdout.read()
            assert bool(process.returncode) == fails, output
            return output

        run.start = start
        return run

    return for_recipe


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
