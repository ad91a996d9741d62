"""Try to beat the attack suite: each rival attacks the examples that the suite has left.

Usage: python tools/benchmarks/contest.py --task sid --model EXP --system hat10 \
           --data EXP/data/test --eps 0.002 [--outcomes EXP/audit/hat10]
"""

import argparse
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import timing
from rivals import BOUNDS, rivals

from asvadv import plugins
from asvadv.corpora.sampling import spread
from asvadv.data import DataDir
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.outcomes import read_outcomes
from asvadv.evaluation.suite import Suite
from asvadv.evaluation.system import System
from asvadv.loaders.base import load
from asvadv.threats import ThreatModel


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "task", "model", "data":
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--system")
    parser.add_argument("--eps", type=float, required=True)
    parser.add_argument("--max-samples", type=int)
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--outcomes", type=Path, help="a job that has run the suite already")
    parser.add_argument("--controls", type=int, default=3, help="examples that the suite fooled")
    return parser.parse_args()


def main() -> None:
    given = parse_arguments()
    timing.set_up()
    task, loaded = (
        plugins.build("tasks", given.task)[1],
        load(given.model, given.task, given.system),
    )
    examples = task.examples(DataDir.read(given.data), loaded.classes).at_most(given.max_samples)
    examples = replace(examples, max_seconds=given.max_seconds)
    system = System(loaded.model, binary=task.binary, threshold=loaded.threshold or 0.0)
    threats = [ThreatModel().replace(eps=given.eps, bounds={"audio": BOUNDS})]
    if given.outcomes:
        outcomes = read_outcomes(given.outcomes)
    else:
        suite = Run([system], Suite(decisions_only=True), threats)
        outcomes = evaluate([suite], examples, [examples.examples])
    left = {each.key for each in outcomes if each.correct}
    winners = Counter(each.fell_to for each in outcomes if each.fell_to)
    print(f"The suite leaves {len(left)} of {len(outcomes)}. Fooled first by: {dict(winners)}")
    # A rival that is set up wrongly would fool none of these either.
    controls = {each.key for each in spread([o for o in outcomes if o.fell_to], given.controls)}
    groups = [[each] for each in examples.examples if each.key in left | controls]
    rows, fallen = [], set()
    for name, attack in rivals(len(examples.classes)).items():
        started, names = time.process_time(), {getattr(attack, "steps", 1): name}
        found = evaluate([Run([system], attack, threats, names)], examples, groups)
        fallen |= (fooled := {each.key for each in found if each.fooled})
        seconds = f"{time.process_time() - started:.0f}"
        rows.append([name, len(fooled & left), len(fooled & controls), seconds])
    rows.append(["All together", len(fallen & left), len(fallen & controls), ""])
    headings = f"Fools of the {len(left)} left", f"Of {len(controls)} that the suite fooled"
    timing.print_table(["Rival", *headings, "CPU seconds"], rows)


if __name__ == "__main__":
    main()
