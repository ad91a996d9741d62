"""Table 1 of the LibriSpeech recipe, beside its ten attacks run one by one in a plain loop.

The plain loop has the stock model, the same random starts, and no padding to carry.
Usage: python tools/benchmarks/table1.py EXP_DIR [--systems NAME...] [--rounds N]
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import peers
import stock_models
import timing
import torch
from torch import Tensor, nn

from asvadv.attacks import Goal, Objective
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.examples import ExampleSet, Groups
from asvadv.experiment.job import Options, job_settings
from asvadv.steps.evaluate.identification import Speakers


def tuned(examples: ExampleSet, groups: Groups, runs: list[Run]) -> Counter[str]:
    outcomes = evaluate([Run(runs[0].systems), *runs], examples, groups)
    return Counter(each.setting.attack for each in outcomes if each.correct)


def one_by_one(
    examples: ExampleSet, groups: Groups, stock: nn.Module, runs: list[Any]
) -> Counter[str]:
    right: Counter[str] = Counter()
    for batch in map(examples.load, groups):
        wavs, seeds = [each.inputs["audio"][0] for each in batch.split()], batch.seeds or []
        with torch.no_grad():
            clean = logits_of(stock, wavs)
        right["none"] += int((clean.argmax(1) == batch.labels).sum())
        for run in runs:
            objective = run.attack.objective
            size = len(wavs) if objective.compares_batch else 1
            for start in range(0, len(wavs), size):
                rows = slice(start, start + size)
                goal = Goal(batch.labels[rows], False, clean[rows])
                for steps, name in run.names.items():
                    logits = attacked(
                        stock, wavs[rows], seeds[rows], objective, goal, run.attack.eps, steps
                    )
                    right[name] += int((logits.argmax(1) == goal.labels).sum())
    return right


def attacked(
    model: nn.Module,
    wavs: list[Tensor],
    seeds: list[int],
    objective: Objective,
    goal: Goal,
    eps: float,
    steps: int,
) -> Tensor:
    """The logits after the attack. The utterances travel as one long vector."""
    sizes = [len(each) for each in wavs]
    noise = [
        torch.empty(size).uniform_(-1, 1, generator=torch.Generator().manual_seed(seed))
        for size, seed in zip(sizes, seeds, strict=True)
    ]

    def loss(point: Tensor) -> Tensor:
        return objective(logits_of(model, point.split(sizes)), goal).sum()

    found = peers.plain_pgd(loss, torch.cat(wavs), eps, steps, (-1, 1), torch.cat(noise))
    with torch.no_grad():
        return logits_of(model, found.split(sizes))


def logits_of(model: nn.Module, wavs: list[Tensor]) -> Tensor:
    return torch.cat([model(each[None]) for each in wavs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp_dir", type=Path, help="a run of the recipe, to its stage 3")
    parser.add_argument("--systems", nargs="+", default=["standard", "hat10"])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    timing.set_up()
    for name in arguments.systems:
        settings = job_settings(arguments.exp_dir / "white_box" / name).build().keywords
        job = SimpleNamespace(options=Options(arguments.exp_dir), input=arguments.exp_dir.joinpath)
        scenario = Speakers(job, settings["seed"])
        system, examples = scenario.system(name), scenario.examples("test")
        groups = examples.by_length(settings["batch_size"])
        runs = scenario.runs([system], settings["attacks"], settings["steps"])
        stock = stock_models.SpeakerCNN(system.model).requires_grad_(False)
        contenders = {
            "plain loop": partial(one_by_one, examples, groups, stock, runs),
            "asvadv": partial(tuned, examples, groups, runs),
        }
        timings = timing.interleaved(contenders, arguments.rounds)
        columns = ["none", *(column for run in runs for column in run.names.values())]
        print(f"\n{name}: accuracy (%) on {len(examples.examples)} utterances")
        rows = [
            [
                *(label, found, f"{timings['plain loop'].median / found.median:.1f}"),
                *(
                    f"{100 * found.result[column] / len(examples.examples):.1f}"
                    for column in columns
                ),
            ]
            for label, found in timings.items()
        ]
        timing.print_table(["", "seconds", "speed-up", *columns], rows)


if __name__ == "__main__":
    main()
