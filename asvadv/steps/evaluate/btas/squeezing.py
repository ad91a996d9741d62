"""Feature squeezing on BTAS's countermeasures, against attacks on VoxCeleb1's verifiers."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import nn

from asvadv.attacks import Attack
from asvadv.data.excerpts import Clips
from asvadv.data.labels import BONAFIDE, SPOOF
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.outcomes import Outcome, write_outcomes
from asvadv.evaluation.rows import rows
from asvadv.experiment.job import Job
from asvadv.metrics import eer
from asvadv.report.results import Results
from asvadv.steps.evaluate import running, verifiers
from asvadv.steps.evaluate.btas.gates import Gates, distances, write_gates
from asvadv.steps.evaluate.btas.screening import Screening

__all__ = ["detect_malicious"]

_MIN_ATTACKS = 10


def detect_malicious(
    job: Job,
    squeezers: Mapping[str, nn.Module],
    seen: Sequence[str],
    seen_attack: Attack,
    transfers: Sequence[Sequence[str]],
    attack: Attack,
    eps: Sequence[float],
    modalities: Sequence[str],
    false_rejections: Sequence[float],
    max_genuine: int,
    seed: int,
) -> None:
    """Set thresholds on development data, with ``seen_attack`` through the ``seen`` verifiers.

    Then count what passes of the test set's genuine utterances, and of the attacks that each
    of the ``transfers``, a source and a target, gets past its target. Each system's first run
    is used.
    """
    verifiers.check_budgets([attack], eps)
    if not seen or max_genuine < 1 or any(len(pair) != 2 for pair in transfers):
        raise AsvadvError("seen must name a verifier, and each of transfers a source and a target")
    other, screening = verifiers.Verifiers.linked(job), Screening(job, squeezers, max_genuine)
    for name, part, label in (
        ("dev", "dev", BONAFIDE),
        ("spoofs", "dev", SPOOF),
        ("test", "test", BONAFIDE),
    ):
        screening.add_btas(name, part, label)
    for part in "dev", "test":
        screening.add_voxceleb(part, Clips.read(other.root / "faces", part))
    dev, test = (other.examples(part, seed) for part in ("dev", "test"))
    budget = running.own_eps(seen_attack)
    runs = [run for name in seen for run in _runs(other, name, name, seen_attack, budget, ["both"])]
    screening.add_attacks("seen", runs, dev, [[each] for each in dev.examples], False)
    cases = {}
    for source, target in transfers:
        runs = _runs(other, source, target, attack, tuple(eps), modalities)
        cases |= {(run.details, size): None for run in runs for size in eps}
        screening.add_attacks("attacks", runs, test, [[e] * len(eps) for e in test.examples], True)
    found = screening.run()

    sets = {pair.candidate: n for n, pairs in enumerate(other.pairs("test")) for pair in pairs}
    results, all_gates, outcomes = Results(), {}, []
    if Results.read(other.root / "data").synthetic:
        results.warnings.append("The verifiers' voices and faces are synthetic.")
    for system, screen in screening.screens.items():
        labelled = [o for o in found["dev", system] if o.setting.condition == "BTAS"]
        genuine, attacked = distances(found["dev", system]), distances(found["seen", system])
        gates = Gates.set(
            screen, labelled + found["spoofs", system], genuine, attacked, false_rejections
        )
        all_gates[system] = gates
        passed = [_labelled(o, sets[o.key]) for o in found["attacks", system]]
        passed.sort(key=lambda o: list(cases).index((o.setting.details, o.setting.eps)))
        notes = _thin_cases(passed, transfers)
        if (rate := eer(attacked, genuine)[0]) >= 0.5:
            notes.append(
                f"Squeezing moves {system}'s posteriors no more for attacks than for genuine "
                f"speech (development EER {100 * rate:.0f} %), so its detector is of no use."
            )
        for rate in set(false_rejections) - gates.detector_by_frr.keys():
            notes.append(
                f"{len(genuine)} development utterances are too few for the rate {rate:g}."
            )
        results.absorb(Results(warnings=notes))
        for defense in gates.limits():
            outcomes += [gates.decide(each, defense) for each in (*found["test", system], *passed)]
        by_eps = defaultdict(list)
        for each in (each for each in passed if each.setting.keys()["modality"] == modalities[0]):
            by_eps[each.setting.eps].append(each)
        results.charts += [gates.chart(system, found["test", system], by_eps)] if by_eps else []
    write_gates(job.folder, all_gates)
    write_outcomes(job.folder, outcomes)
    results.rows = rows(outcomes, ["genuine_accepted_pct", "bypass_pct"])
    results.write(job.folder)


def _runs(
    other: verifiers.Verifiers,
    source: str,
    target: str,
    attack: Attack,
    eps: object,
    modalities: Sequence[str],
) -> list[Run]:
    through, judge = other.system(source), other.system(target)
    return [
        replace(
            verifiers.impersonation(through, [judge], attack, [eps], modality),
            details=(("source", source), ("target", target), ("modality", modality)),
        )
        for modality in verifiers.usable(through, modalities)
    ]


def _labelled(outcome: Outcome, number: int) -> Outcome:
    condition = "{source} to {target}, {modality}".format(**outcome.setting.keys())
    return outcome._replace(group=number).under(condition=condition)


def _thin_cases(passed: Sequence[Outcome], transfers: Sequence[Sequence[str]]) -> list[str]:
    counts, notes = Counter(each.setting for each in passed), []
    for source, target in transfers:
        own = (n for s, n in counts.items() if [v for _, v in s.details[:2]] == [source, target])
        if (count := max(own, default=0)) < _MIN_ATTACKS:
            notes.append(
                f"From {source} to {target} the verifier accepts at most {count} attack(s) at any "
                "budget: too few for the shares that pass the countermeasures to mean much."
            )
    return notes
