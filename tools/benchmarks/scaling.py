"""The CPU time and peak memory of an audit, for ten times the examples.

The larger set has each example ten times, so it is just as hard. An audit of two gives the
start-up. Usage: python tools/benchmarks/scaling.py EXP_DIR SYSTEM, of the LibriSpeech recipe
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import timing
from audit_cost import HERE, cost

from asvadv.data import DataDir


def main() -> None:
    experiment, system = Path(sys.argv[1]).resolve(), sys.argv[2]
    once = list(DataDir.read(experiment / "data/test"))
    tenfold = [replace(each, id=f"{each.id}-{copy}") for each in once for copy in range(10)]
    costs = {}
    timing.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        for utterances in once[:2], once, tenfold:
            DataDir(utterances).write(data := Path(folder, str(len(utterances))))
            options = f"--task sid --eps 0.002 --device cpu --system {system}".split()
            options += ["--model", str(experiment), "--data", str(data)]
            costs[len(utterances)] = cost(HERE.parents[1], options, Path(folder, "out"))
    rows = [[n, f"{c.seconds:.1f}", f"{c.megabytes:.0f}", c.accuracy] for n, c in costs.items()]
    timing.print_table(["examples", "CPU seconds", "peak MB", "robust accuracy (%)"], rows)
    start_up, few, many = (each.seconds for each in costs.values())
    print(f"Ratio: {many / few:.1f}; less the start-up, {(many - start_up) / (few - start_up):.1f}")


if __name__ == "__main__":
    main()
