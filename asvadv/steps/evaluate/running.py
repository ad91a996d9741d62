"""What the evaluating steps share: from settings to runs, and from their outcomes to files."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from asvadv.attacks import Attack, GradientAttack
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation import audio
from asvadv.evaluation.checks import suite_checks, warnings_of
from asvadv.evaluation.evaluate import Keep, Run, evaluate
from asvadv.evaluation.examples import ExampleSet, Groups
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE, Outcome, worst_case
from asvadv.evaluation.suite import COUNTS, SUITE, Suite, named_attacks
from asvadv.evaluation.system import System
from asvadv.evaluation.transforms import Channel
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.files import file_name
from asvadv.report.results import Results
from asvadv.steps.runtime import choose_device
from asvadv.threats import ThreatModel
from asvadv.threats.base import build_threat

Attacks = Mapping[str, Attack | str | None]
# The YAML's ``ensemble``: the suite's counts and ``extra`` attacks, or null to leave it out.
Ensemble = Mapping[str, Any] | None


def chosen(attacks: Attacks) -> dict[str, Attack]:
    return named_attacks({name: each for name, each in attacks.items() if each is not None})


def channel_of(job: Job, channel: Any) -> Channel | None:
    probe = 0.1 * torch.randn(1, 16000, generator=torch.Generator().manual_seed(0))
    return Channel(channel, probe.to(choose_device(job))) if channel else None


def own_eps(attack: Any) -> float:
    if not isinstance(eps := getattr(attack, "eps", None), int | float):
        raise AsvadvError(f"a table needs an attack's eps to be one number, not {eps!r}")
    return float(eps)


def named(attack: Attack, name: str = "", suffix: str = "") -> dict[int, str]:
    """A run's ``names``: with the number of steps, unless that is one."""
    steps = attack.steps if isinstance(attack, GradientAttack) else 1
    return {steps: f"{name or type(attack).__name__.lower()}{steps if steps > 1 else ''}{suffix}"}


def budgeted(threat: Any, budgets: Iterable[Any], **settings: Any) -> list[ThreatModel]:
    """The YAML's ``threat`` at each budget."""
    base = build_threat(threat)
    return [base.replace(eps=eps, **settings) for eps in budgets]


def suite_runs(
    ensemble: Ensemble, system: System, threats: Sequence[ThreatModel], survivors_only: bool = False
) -> list[Run]:
    """The suite as a run, or none. On survivors alone, each budget is a run of its own."""
    if ensemble is None:
        return []
    for name in ensemble.keys() - {*COUNTS, "extra"}:
        raise AsvadvError(f"the ensemble has no setting '{name}'; {suggest(name, COUNTS)}")
    suite = Suite(**{**ensemble, "extra": named_attacks(ensemble.get("extra"))})
    each = [[threat] for threat in sorted(threats, key=lambda threat: threat.eps)]
    ladders = each if survivors_only else [threats]
    return [Run([system], suite, own, survivors_only=survivors_only) for own in ladders]


def gather(
    job: Job,
    *plans: tuple[Sequence[Run], ExampleSet, Groups],
    dev: Callable[[], ExampleSet],
    keep: Keep | None = None,
) -> list[list[Outcome]]:
    """Each plan's outcomes, in parts that jobs share. ``dev`` is for threat models that learn."""
    for run in (run for runs, _, _ in plans for run in runs):
        run.fit(dev)

    def work(task: tuple[int, Groups]) -> list[Any]:
        runs, examples, _ = plans[task[0]]
        return [outcome.as_json() for outcome in evaluate(runs, examples, task[1], keep)]

    tasks = [(number, part) for number, plan in enumerate(plans) for part in in_parts(plan[2])]
    found: list[list[Outcome]] = [[] for _ in plans]
    for (number, _), stored in zip(tasks, job.gather(tasks, work), strict=True):
        found[number] += map(Outcome.from_json, stored)
    return found


def with_worst_case(outcomes: Sequence[Outcome], budgets: Iterable[float] = ()) -> list[Outcome]:
    """The suite's own outcomes, which may cover the survivors alone, give way to the worst case."""
    return [*(o for o in outcomes if o.setting.attack != SUITE), *worst_case(outcomes, budgets)]


def attacked(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return [each for each in outcomes if each.setting.attack != CLEAN]


def suite_warnings(outcomes: Iterable[Outcome]) -> list[str]:
    by_name = defaultdict(list)
    for each in (each for each in outcomes if each.setting.attack == SUITE):
        system, _, defense, *_ = each.setting
        by_name[system if defense == NO_DEFENSE else f"{system} + {defense}"].append(each)
    return [f"{name}: {w}" for name, own in by_name.items() for w in warnings_of(suite_checks(own))]


class AudioKeeper:
    """Saves what was sent as a data dir for each setting. Several processes may share in it."""

    def __init__(self, job: Job, name: Callable[[Outcome], str]) -> None:
        self._folder, self._name = job.folder / "audio", name

    def __call__(self, outcome: Outcome, sent: Mapping[str, torch.Tensor]) -> None:
        if outcome.setting.attack != SUITE:
            folder = self._folder / file_name(self._name(outcome))
            audio.save_audio(audio.audio_file(folder, outcome.key), sent["audio"])

    def finish(self, examples: ExampleSet, binary: bool) -> None:
        for folder in self._folder.iterdir():
            audio.write_tables(folder, examples, binary)


def write_listening_examples(
    job: Job, runs: Sequence[Run], examples: ExampleSet, count: int, dev: Callable[[], ExampleSet]
) -> None:
    """Attack the shortest examples in full, and save each before and after."""
    groups, described = examples.by_length(1)[:count], []
    numbers = {example.key: number for number, example in enumerate(chain(*groups), start=1)}

    def keep(outcome: Outcome, sent: Mapping[str, torch.Tensor]) -> None:
        stem = f"{numbers[outcome.key]}.{outcome.setting.attack}"
        paths: list[Path] = [job.folder / f"{stem}.{kind}.wav" for kind in ("clean", "adversarial")]
        audio.save_audio(paths[1], sent["audio"])
        root, binary = job.options.exp_dir, runs[0].source.binary
        described.append(audio.listening_example(outcome, examples, root, *paths, binary=binary))

    evaluate([replace(run, in_full=True).fit(dev) for run in runs], examples, groups, keep)
    Results(examples=described).write(job.folder)
