"""Attacking a whole cascade at once, which Ramesh 2022 leaves to future work."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from asvadv.attacks import Attack
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import write_outcomes
from asvadv.evaluation.rows import rows
from asvadv.evaluation.system import CascadeSystem
from asvadv.experiment.job import Job
from asvadv.models.clips import BOUNDS
from asvadv.report.results import Results
from asvadv.steps.evaluate import running, verifiers
from asvadv.steps.evaluate.btas.gates import defense_name
from asvadv.steps.evaluate.running import Ensemble

__all__ = ["attack_cascade"]


def attack_cascade(
    job: Job,
    verifier: str,
    frr: float | None,
    unaware: Attack,
    eps: Sequence[float],
    ensemble: Ensemble,
    max_set_size: int | None,
    seed: int,
    channel: Any = None,
    threat: Any = None,
) -> None:
    """How many impostors pass all three stages of this countermeasure's cascade with ``verifier``.

    The non-adaptive attack ``unaware`` goes through the verifier alone, and the suite through all.
    """
    verifiers.check_budgets([unaware], eps)
    if max_set_size is not None and max_set_size < 1:
        raise AsvadvError(f"max_set_size must be 1 or more, not {max_set_size}")
    other, channel = verifiers.Verifiers.linked(job), running.channel_of(job, channel)
    cascade = Cascade.load(job.input("cascades") / f"{job.system}+{verifier}").to(other.device)
    system = CascadeSystem(
        cascade, job.system, frr, channel=channel, defense_name=defense_name(frr)
    )
    source = other.system(verifier, channel)

    def examples(part: str) -> ExampleSet:
        found = other.examples(part, seed)
        return replace(
            found, embeddings=dict.fromkeys([verifier, job.system], found.embeddings[verifier])
        )

    [modality] = verifiers.usable(source, ["both"])
    changed = verifiers.MODALITIES["both" if cascade.takes_video else "audio"]
    threats = running.budgeted(threat, eps, modalities=changed, bounds=BOUNDS)
    runs = [verifiers.impersonation(source, [system], unaware, eps, modality, threat)]
    runs += running.suite_runs(ensemble, system, threats, survivors_only=True)
    groups = [
        [verifiers.impostor(p)] for pairs in other.pairs("test") for p in pairs[:max_set_size]
    ]
    [found] = running.gather(job, (runs, examples("test"), groups), dev=lambda: examples("dev"))
    outcomes = running.with_worst_case(found)
    write_outcomes(job.folder, outcomes)
    made = sorted(rows(outcomes, ["undetected_success_pct"]), key=lambda row: eps.index(row["eps"]))
    Results(rows=made, warnings=running.suite_warnings(found)).write(job.folder)
