"""The experiments that attack trained speaker classifiers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from asvadv.attacks import GradientAttack
from asvadv.evaluation import checks
from asvadv.evaluation.evaluate import Keep, Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome, read_outcomes, worst_case, write_outcomes
from asvadv.evaluation.rows import budget_warnings, rows
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import load_classifier
from asvadv.report.results import Results
from asvadv.steps.evaluate import running
from asvadv.steps.evaluate.running import Attacks, Ensemble
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.tasks.sid import Identification

__all__ = ["audit_classifier", "listening_examples", "masking_checks", "transfer", "white_box"]

_AUDITED_TOGETHER = 8


def white_box(
    job: Job,
    attacks: Attacks,
    steps: Sequence[int],
    batch_size: int,
    seed: int,
    budgets: Sequence[float] = (),
    save_audio: bool = False,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """The system's accuracy under each attack, at each step count and budget."""
    system = _system(job, job.system, channel)
    runs = [Run([system]), *attack_runs([system], attacks, steps, budgets, threat)]
    keeper = running.AudioKeeper(job, lambda o: f"{o.setting.attack}_eps{o.setting.eps:g}")
    outcomes = _outcomes(job, runs, batch_size, seed, keeper if save_audio else None)
    if save_audio:
        keeper.finish(_examples(job, "test", seed), binary=False)
    _results(job, outcomes).write(job.folder)


def transfer(
    job: Job,
    sources: Sequence[str],
    attacks: Attacks,
    steps: Sequence[int],
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Every selected system's accuracy on examples made against each other source."""
    systems, runs = {name: _system(job, name, channel) for name in job.systems()}, []
    for source in sources:
        targets = [system for name, system in systems.items() if name != source]
        if source not in systems or not targets:
            job.say(f"nothing is transferred from {source}: it and another system must be selected")
            continue
        for run in attack_runs(targets, attacks, steps, (), threat):
            names = {count: f"{name}_from_{source}" for count, name in run.names.items()}
            runs.append(replace(run, names=names, surrogate=systems[source]))
    _results(job, _outcomes(job, runs, batch_size, seed)).write(job.folder)


def masking_checks(
    job: Job,
    attacks: Attacks,
    steps: int,
    large_eps: float,
    batch_size: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Attack with a budget that nothing should survive, and compare the earlier attacks."""
    direct, transferred = job.input(f"white_box/{job.system}"), job.optional_input("transfer")
    system = _system(job, job.system, channel)
    runs = [Run([system]), *attack_runs([system], attacks, [steps], [large_eps], threat)]
    outcomes = _outcomes(job, runs, batch_size, seed)
    results = _results(job, outcomes)
    # A large random start can drown the speech, and leave one class that no step escapes.
    # What fooled the system within a small budget is within the large one too.
    left = rows(worst_case([*outcomes, *read_outcomes(direct)], [large_eps]), ["accuracy_pct"])[0]
    indirect = Results.read(transferred).rows if transferred else []
    found = checks.masking_checks(job.system, Results.read(direct).rows, indirect, left)
    results.checks = [check.as_json(job.system) for check in found]
    results.warnings += checks.warnings_of(found)
    results.write(job.folder)


def audit_classifier(
    job: Job,
    eps: float,
    bounds: Sequence[float],
    ensemble: Ensemble,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """The accuracy that the attack suite leaves, under the name ``audit``."""
    threats = running.budgeted(threat, [eps], bounds={"audio": bounds})
    runs = running.suite_runs(ensemble, _system(job, job.system, channel), threats)
    outcomes = _outcomes(job, runs, _AUDITED_TOGETHER, seed)
    for attack, count in Counter(each.fell_to for each in outcomes if each.fell_to).items():
        job.say(f"{count} utterance(s) fell to {attack}")
    _results(job, outcomes).write(job.folder)


def listening_examples(
    job: Job,
    attacks: Attacks,
    steps: int,
    utterances: int,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """Attack the shortest test utterances in full."""
    runs = attack_runs([_system(job, job.system, channel)], attacks, [steps], (), threat)
    test, dev = _examples(job, "test", seed), partial(_examples, job, "train", seed)
    running.write_listening_examples(job, runs, test, utterances, dev)


def attack_runs(
    systems: Sequence[System],
    attacks: Attacks,
    steps: Sequence[int],
    budgets: Sequence[float] = (),
    threat: Any = None,
) -> list[Run]:
    """Every attack at every step count and budget. Others than gradient attacks run as they are."""
    runs = []
    for name, attack in running.chosen(attacks).items():
        variants = [(attack, {1: name})]
        if isinstance(attack, GradientAttack) and attack.steps > 1:
            names = {count: f"{name}{count}" for count in sorted(steps or [attack.steps])}
            # Where the step depends on the count, a long run does not pass through a short one.
            is_shared = attack.step_size is not None or attack.relative_step is not None
            each = [names] if is_shared else [dict([pair]) for pair in names.items()]
            variants = [(attack.replace(steps=max(own)), own) for own in each]
        for eps in budgets or [running.own_eps(attack)]:
            runs += [Run(systems, a, running.budgeted(threat, [eps]), own) for a, own in variants]
    return runs


def _outcomes(
    job: Job, runs: Sequence[Run], batch_size: int, seed: int, keep: Keep | None = None
) -> list[Outcome]:
    test, dev = _examples(job, "test", seed), partial(_examples, job, "train", seed)
    return running.gather(job, (runs, test, test.by_length(batch_size)), dev=dev, keep=keep)[0]


def _examples(job: Job, name: str, seed: int) -> ExampleSet:
    found = Identification().examples(prepared(job, name), prepared(job, "train").speakers, seed)
    return replace(found, device=choose_device(job))


def _system(job: Job, name: str, channel: Any) -> System:
    model = load_classifier(job.input(f"train/{name}")).model
    return System(model, name, channel=running.channel_of(job, channel)).to(choose_device(job))


def _results(job: Job, outcomes: Sequence[Outcome]) -> Results:
    write_outcomes(job.folder, outcomes)
    warnings = budget_warnings(each.setting.eps for each in outcomes)
    return Results(
        rows=rows(outcomes, ["accuracy_pct"]), warnings=warnings + running.suite_warnings(outcomes)
    )
