"""Time and peak memory of the ASVspoof2019 recipe's stages, for ten times the utterances.

The data is synthetic. Each figure is of a whole run.sh; one on 4 utterances gives the start-up.
Usage: python tools/benchmarks/scaling.py [UTTERANCES]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import timing

RUN = Path(__file__).parents[2] / "recipes/ASVspoof2019/run.sh"
SETTINGS = (
    "--frames 600 --clean_epochs 1 --crop_frames 32 --test_batch_size 4 --ensemble null "
    "--filters {median: null, mean: null, gaussian: null} --feature_attacks.attacks.mifgsm null"
)
STAGES = {2: "features", 5: "attack and evaluation"}
FEWEST = 4


def run(folder: Path, utterances: int, first: int, last: int) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the largest process."""
    options = f"--systems standard --nj 1 --ngpu 0 --stage {first} --stop-stage {last}".split()
    hparams = f"{SETTINGS} --corpus.utterances {utterances}"
    started = time.perf_counter()
    process = subprocess.Popen(
        [RUN, "--exp-dir", folder / str(utterances), "--hparams", hparams, *options],
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"stages {first} to {last} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1000


def main() -> None:
    base = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    counts, rows, done = (FEWEST, base, 10 * base), [], -1
    with tempfile.TemporaryDirectory() as name:
        for stage, title in STAGES.items():
            for count in counts:
                run(Path(name), count, done + 1, stage - 1)
            (start_up, _), few, many = (run(Path(name), count, stage, stage) for count in counts)
            net = (many[0] - start_up) / (few[0] - start_up)
            figures = f"{start_up:.1f}, {few[0]:.1f}, {many[0]:.1f}", f"{many[0] / few[0]:.1f}"
            rows.append([title, *figures, f"{net:.1f}", f"{few[1]:.0f}, {many[1]:.0f}"])
            done = stage
    header = ["", f"seconds for {counts}", "ratio", "less start-up", f"peak MB for {counts[1:]}"]
    timing.print_table(header, rows)


if __name__ == "__main__":
    main()
