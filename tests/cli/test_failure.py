"""Running out of memory is one line, and a bug keeps its traceback."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from asvadv.cli.failure import exit_status


def on_a_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has\n...")


def wrapped_by_a_library():
    raise ValueError("the layer failed") from MemoryError()


@pytest.mark.parametrize(
    "command, words",
    [
        (lambda: bytearray(1 << 60), "out of memory;"),
        (lambda: np.empty(1 << 57), "out of memory (1.00 EiB more"),
        (lambda: torch.empty(1 << 58), f"out of memory ({1 << 60} bytes more"),
        (on_a_gpu, "out of memory on the GPU (2.00 GiB more"),
        (wrapped_by_a_library, "out of memory;"),
    ],
)
def test_a_lack_of_memory_is_one_line(capsys, command, words):
    assert exit_status(command) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f"asvadv: error: {words}")


def test_a_torchaudio_of_another_build_is_explained(capsys):
    def command():
        cause = OSError("libc10_cuda.so: cannot open shared object file")
        raise OSError("Could not load this library: /lib/_torchaudio.so") from cause

    assert exit_status(command) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "libc10_cuda.so" in line and "same index" in line


def test_another_runtime_error_is_raised():
    with pytest.raises(RuntimeError, match="size"):
        exit_status(lambda: torch.ones(2) @ torch.ones(3))


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced limit on address space")
def test_a_gzip_that_outgrows_the_memory_limit(tmp_path):
    (tmp_path / "scores.gz").write_bytes(200 * gzip.compress(b"LA_E_1 0.5\n" * 100_000))
    script = """
import resource, sys
import asvadv.evaluation.scoring
from asvadv.cli.main import main
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 30_000_000,) * 2)
sys.exit(main(["score", "cm", "scores.gz"]))
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and "out of memory" in line
