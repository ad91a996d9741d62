"""The experiments that attack trained speaker classifiers."""

from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from asvadv.attacks import GradientAttack
from asvadv.data import DataDir, Utterance
from asvadv.evaluation.ensemble import Limit
from asvadv.evaluation.identification import Bench, Classifier, conditions
from asvadv.evaluation.masking import check_masking, masking_warnings
from asvadv.evaluation.outcomes import (
    Outcome,
    accuracy_rows,
    budget_warnings,
    read_outcomes,
    worst_case,
    write_outcomes,
)
from asvadv.evaluation.saved_audio import AudioSaver
from asvadv.evaluation.targets import Guarded, Sample, Target
from asvadv.experiment.jobs import Job
from asvadv.report.results import Results
from asvadv.steps.examples import save_example
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.steps.training import load_classifier
from asvadv.steps.worst_cases import Auditor, Effort

__all__ = ["audit_classifier", "listening_examples", "masking_checks", "transfer", "white_box"]

Attacks = Mapping[str, GradientAttack]


def white_box(
    job: Job,
    attacks: Attacks,
    steps: Sequence[int],
    batch_size: int,
    seed: int,
    budgets: Sequence[float] = (),
    save_audio: bool = False,
) -> None:
    """The system's accuracy under each attack, at each step count and budget."""
    runs = conditions(attacks, steps, budgets)
    bench = _bench(job, batch_size, seed)
    saver = AudioSaver(job.folder / "audio", bench.data) if save_audio else None
    outcomes = bench.white_box(_system(job, job.system), runs, saver)
    if saver:
        saver.finish()
    _results(job, outcomes).write(job.folder)


def transfer(
    job: Job,
    sources: Sequence[str],
    attacks: Attacks,
    steps: Sequence[int],
    batch_size: int,
    seed: int,
) -> None:
    """Every selected system's accuracy on examples made against each other source."""
    bench = _bench(job, batch_size, seed)
    systems = {name: _system(job, name) for name in job.systems()}
    outcomes = []
    for source in sources:
        targets = [system for name, system in systems.items() if name != source]
        if source in systems and targets:
            outcomes += bench.transfer(systems[source], targets, conditions(attacks, steps))
        else:
            job.say(f"nothing is transferred from {source}: it and another system must be selected")
    _results(job, outcomes).write(job.folder)


def masking_checks(
    job: Job, attacks: Attacks, steps: int, large_eps: float, batch_size: int, seed: int
) -> None:
    """Attack with a budget that nothing should survive, and compare the earlier attacks."""
    direct = job.input(f"white_box/{job.system}")
    transferred = job.optional_input("transfer")
    runs = conditions(attacks, [steps], [large_eps])
    outcomes = _bench(job, batch_size, seed).white_box(_system(job, job.system), runs)
    results = _results(job, outcomes)
    # A large random start can drown the speech, and leave one class that no step escapes.
    # What fooled the system within a small budget is within the large one too.
    [left] = accuracy_rows(worst_case([*outcomes, *read_outcomes(direct)], large_eps))
    indirect = Results.read(transferred).rows if transferred else []
    results.checks = check_masking(job.system, Results.read(direct).rows, indirect, left)
    results.warnings += masking_warnings(results.checks)
    results.write(job.folder)


def audit_classifier(
    job: Job, eps: float, bounds: Sequence[float], ensemble: Effort, seed: int
) -> None:
    """The accuracy that the audit's ensemble leaves, under the name ``audit``."""
    data, system, auditor = prepared(job, "test"), _system(job, job.system), Auditor(job, ensemble)

    def load(utterance: Utterance) -> Sample:
        wavs = torch.from_numpy(data.load_audio(utterance.id))[None].to(system.device)
        return Sample(utterance.id, {"audio": wavs}, system.speakers.index(utterance.speaker))

    target = Target(Guarded(system.model), seed=seed, bounds={"audio": bounds})
    found = auditor.attack(job.system, target, list(data), load, [Limit(eps)])
    for attack, count in Counter(each.fell_to for each in found if each.fell_to).items():
        job.say(f"{count} utterance(s) fell to {attack}")
    about = job.system, "audit", eps, auditor.ensemble.steps if auditor.ensemble else 0
    outcomes = [Outcome(*about, f.key, f.right, f.survives, f.linf, f.l2, f.snr_db) for f in found]
    results = _results(job, outcomes)
    results.warnings += auditor.warnings
    results.write(job.folder)


def listening_examples(job: Job, attacks: Attacks, steps: int, utterances: int, seed: int) -> None:
    """Attack the shortest test utterances in full."""
    data = prepared(job, "test")
    shortest = sorted(data, key=lambda utterance: data.seconds(utterance.id))[:utterances]
    bench = Bench(DataDir(shortest), batch_size=1, seed=seed)
    system = _system(job, job.system)

    def answer(wavs: Tensor) -> str:
        whole = torch.ones(1, device=system.device)
        return system.speakers[system.predict(wavs.to(system.device), whole)]

    examples = []
    for number, batch in enumerate(bench.batches(system), start=1):
        for run in conditions(attacks, [steps]):
            [(count, result)] = bench.trace(system, batch, run).items()
            speaker = data[batch.ids[0]].speaker
            about = {"speaker": speaker, "attack": run.names[count], "eps": run.eps}
            examples.append(save_example(job, number, about, batch, result, answer))
    Results(examples=examples).write(job.folder)


def _bench(job: Job, batch_size: int, seed: int) -> Bench:
    data = prepared(job, "test")
    return Bench(data, batch_size, seed, job.options.progress)


def _system(job: Job, name: str) -> Classifier:
    return load_classifier(job.input(f"train/{name}"), choose_device(job))


def _results(job: Job, outcomes: Sequence[Outcome]) -> Results:
    write_outcomes(job.folder, outcomes)
    warnings = budget_warnings(outcome.eps for outcome in outcomes)
    return Results(rows=accuracy_rows(outcomes), warnings=warnings)
