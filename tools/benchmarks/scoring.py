"""Time and peak memory of scoring, each as a whole process, on synthetic scores.

Usage: python tools/benchmarks/scoring.py
"""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The sizes of ASVspoof 2019 LA eval.
BONAFIDE, SPOOF, TARGET, NONTARGET = 7355, 63882, 5370, 33327
REPEATS = 5
TEN_MILLION = """
import numpy as np
from asvadv.metrics import eer
random = np.random.default_rng(0)
eer(random.normal(2, 1, 5_000_000), random.normal(-2, 1, 5_000_000))
"""


def write_files(folder: Path) -> None:
    gauss = random.Random(0).gauss
    protocol, scores, asv = [], [], []
    for number in range(BONAFIDE + SPOOF):
        attack, label = ("-", "bonafide") if number < BONAFIDE else (f"A{number % 13}", "spoof")
        protocol.append(f"LA_{number % 67:04d} LA_E_{number:07d} - {attack} {label}\n")
        scores.append(f"LA_E_{number:07d} {gauss(2 if number < BONAFIDE else -2, 1)}\n")
    for label, count, mean in (
        ("target", TARGET, 2),
        ("nontarget", NONTARGET, -2),
        ("spoof", SPOOF, 1),
    ):
        source = "A07" if label == "spoof" else "bonafide"
        asv += [f"{source} {label} {gauss(mean, 1):.6f}\n" for _ in range(count)]
    for name, lines in ("protocol", protocol), ("scores", reversed(scores)), ("asv", asv):
        (folder / name).write_text("".join(lines))


def run(arguments: list[str], folder: Path) -> tuple[float, float]:
    """Seconds and peak megabytes of one Python process."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {arguments}")
    bytes_each = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - started, usage.ru_maxrss * bytes_each / 1e6


def main() -> None:
    score = ["-m", "asvadv", "score", "cm", "scores", "--protocol", "protocol"]
    cases = {
        "score cm, 71,237 trials": score,
        "the same with --asv-scores": [*score, "--asv-scores", "asv"],
        "EER of 10 million trials": ["-c", TEN_MILLION],
    }
    with tempfile.TemporaryDirectory() as name:
        write_files(Path(name))
        for title, arguments in cases.items():
            seconds, megabytes = zip(
                *(run(arguments, Path(name)) for _ in range(REPEATS)), strict=True
            )
            print(
                f"{title}: median {statistics.median(seconds):.2f} s "
                f"({min(seconds):.2f} to {max(seconds):.2f}), peak {max(megabytes):.0f} MB"
            )


if __name__ == "__main__":
    main()
