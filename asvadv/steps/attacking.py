"""The experiments that attack trained speaker classifiers."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple

import torch
from torch import Tensor

from asvadv.attacks import GradientAttack
from asvadv.data import DataDir, Utterance
from asvadv.evaluation.ensemble import Limit
from asvadv.evaluation.findings import Finding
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
from asvadv.experiment.job import Job
from asvadv.report.results import Results
from asvadv.steps.examples import save_example
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import by_length, joined
from asvadv.steps.training import load_classifier
from asvadv.steps.worst_cases import Auditor, Effort, doubts

__all__ = ["audit_classifier", "listening_examples", "masking_checks", "transfer", "white_box"]

Attacks = Mapping[str, GradientAttack]
_AUDITED_TOGETHER = 8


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
    saver = AudioSaver(job.folder / "audio", prepared(job, "test")) if save_audio else None
    system = _system(job, job.system)
    outcomes = _outcomes(job, batch_size, seed, lambda bench: bench.white_box(system, runs, saver))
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
    systems = {name: _system(job, name) for name in job.systems()}
    usable = [source for source in sources if source in systems and len(systems) > 1]
    for source in (source for source in sources if source not in usable):
        job.say(f"nothing is transferred from {source}: it and another system must be selected")

    def attack(bench: Bench) -> list[Outcome]:
        outcomes = []
        for source in usable:
            targets = [system for name, system in systems.items() if name != source]
            outcomes += bench.transfer(systems[source], targets, conditions(attacks, steps))
        return outcomes

    _results(job, _outcomes(job, batch_size, seed, attack)).write(job.folder)


def masking_checks(
    job: Job, attacks: Attacks, steps: int, large_eps: float, batch_size: int, seed: int
) -> None:
    """Attack with a budget that nothing should survive, and compare the earlier attacks."""
    direct = job.input(f"white_box/{job.system}")
    transferred = job.optional_input("transfer")
    runs = conditions(attacks, [steps], [large_eps])
    system = _system(job, job.system)
    outcomes = _outcomes(job, batch_size, seed, lambda bench: bench.white_box(system, runs))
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
    data, system = prepared(job, "test"), _system(job, job.system)

    def load(utterance: Utterance) -> Sample:
        wavs = torch.from_numpy(data.load_audio(utterance.id))[None].to(system.device)
        return Sample(utterance.id, {"audio": wavs}, system.speakers.index(utterance.speaker))

    def audit(part: DataDir) -> list[tuple[str, Finding]]:
        auditor = Auditor(ensemble)
        target = Target(Guarded(system.model), seed=seed, bounds={"audio": bounds})
        auditor.attack(job.system, target, list(part), load, [Limit(eps)])
        return auditor.notes

    notes = joined(job.gather(by_length(data, _AUDITED_TOGETHER), audit))
    found = [Finding(*values) for _, values in notes]
    for attack, count in Counter(each.fell_to for each in found if each.fell_to).items():
        job.say(f"{count} utterance(s) fell to {attack}")
    about = job.system, "audit", eps, getattr(Auditor(ensemble).ensemble, "steps", 0)
    outcomes = [Outcome(*about, f.key, f.right, f.survives, f.linf, f.l2, f.snr_db) for f in found]
    results = _results(job, outcomes)
    results.warnings += doubts(notes)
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


def _outcomes(
    job: Job, batch_size: int, seed: int, attack: Callable[[Bench], list[Outcome]]
) -> list[Outcome]:
    def work(part: DataDir) -> list[tuple[object, ...]]:
        return [astuple(outcome) for outcome in attack(Bench(part, batch_size, seed))]

    found = job.gather(by_length(prepared(job, "test"), batch_size), work)
    return [Outcome(*values) for values in joined(found)]


def _system(job: Job, name: str) -> Classifier:
    return load_classifier(job.input(f"train/{name}"), choose_device(job))


def _results(job: Job, outcomes: Sequence[Outcome]) -> Results:
    write_outcomes(job.folder, outcomes)
    warnings = budget_warnings(outcome.eps for outcome in outcomes)
    return Results(rows=accuracy_rows(outcomes), warnings=warnings)
