"""CPU time and peak memory of scoring, each as a whole process, on synthetic scores.

Usage: python tools/benchmarks/scoring.py [--large-trials N]

It measures the asvadv that Python imports, so PYTHONPATH can point it at another version.
"""

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

# The sizes of ASVspoof 2019 LA eval.
BONAFIDE, SPOOF, TARGET, NONTARGET = 7355, 63882, 5370, 33327
REPEATS = 5
MAX_MEGABYTES = 2000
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


def write_large_files(folder: Path, trials: int) -> None:
    """A key in the 13 columns of ASVspoof 2021 DF, and its scores in another order."""
    dice = random.Random(0)
    codecs = ["nocodec", "low_mp3", "high_mp3", "low_m4a", "high_m4a", "low_ogg", "mp3m4a"]
    phases = ["eval"] * 8 + ["progress", "hidden"]
    with (folder / "large_key").open("w") as key:
        for number in range(trials):
            start = f"LA_{number % 93:04d} DF_E_{2_000_000 + number} {codecs[number % 7]} vcc2020"
            phase, team = dice.choice(phases), f"team{dice.randrange(100):02d}"
            if number % 27:
                rest = f"Task1-{team} spoof notrim {phase} traditional_vocoder Task1 {team} FF E"
            else:
                rest = f"bonafide bonafide notrim {phase} bonafide - - - -"
            key.write(f"{start} {rest}\n")
    with (folder / "large_scores").open("w") as scores:
        # A child's peak memory starts from its parent's, so the order is not kept in a list.
        for number in (row * 1_000_003 % trials for row in range(trials)):
            scores.write(f"DF_E_{2_000_000 + number} {dice.gauss(-2 if number % 27 else 2, 1)}\n")


def run(arguments: list[str], folder: Path) -> tuple[float, float]:
    """CPU seconds and peak megabytes of one Python process."""
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {arguments}")
    bytes_each = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_each / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large-trials", type=int, default=6_000_000, help="0 skips that case")
    trials = parser.parse_args().large_trials
    command = ["-m", "asvadv", "score", "cm"]
    score = [*command, "scores", "--protocol", "protocol"]
    cases = {
        "score cm, 71,237 trials": score,
        "the same with --asv-scores": [*score, "--asv-scores", "asv"],
        "EER of 10 million trials": ["-c", TEN_MILLION],
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder)
        for title, arguments in cases.items():
            seconds, megabytes = zip(*(run(arguments, folder) for _ in range(REPEATS)), strict=True)
            print(
                f"{title}: median {statistics.median(seconds):.2f} s "
                f"({min(seconds):.2f} to {max(seconds):.2f}), peak {max(megabytes):.0f} MB"
            )
        if trials:
            write_large_files(folder, trials)
            spent, peak = run([*command, "large_scores", "--protocol", "large_key"], folder)
            print(f"score cm, {trials:,} trials, 13 columns: {spent:.1f} s, peak {peak:.0f} MB")
            if peak > MAX_MEGABYTES:
                sys.exit(f"that is over the {MAX_MEGABYTES} MB that it should take")


if __name__ == "__main__":
    main()
