"""Attacking a whole cascade at once, which Ramesh 2022 leaves to future work."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from asvadv.attacks import Attack
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.rows import rows
from asvadv.evaluation.system import CascadeSystem
from asvadv.experiment.job import Job
from asvadv.steps.evaluate.btas.gates import defense_name
from asvadv.steps.evaluate.running import Ensemble, with_worst_case
from asvadv.steps.evaluate.verifiers import MODALITIES, Impostors, check_budgets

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
    """Report how many attacked impostors pass a cascade's detector, countermeasure and verifier.

    The cascade is the one saved for this countermeasure and ``verifier``. The non-adaptive attack
    ``unaware`` goes through the verifier alone, and the attack suite, which ``ensemble`` sizes,
    through all three stages. ``eps`` lists L-inf budgets. ``frr`` picks the detector's threshold by
    its false-positive rate, or is None for the equal-error one. At most ``max_set_size`` impostor
    pairs of each set are attacked.
    """
    check_budgets([unaware], eps)
    if max_set_size is not None and max_set_size < 1:
        raise AsvadvError(f"max_set_size must be 1 or more, not {max_set_size}")
    scenario = _AgainstCascade(job, seed, channel, threat, linked=True)
    cascade = Cascade.load(job.input("cascades") / f"{job.system}+{verifier}").to(scenario.device)
    system = CascadeSystem(cascade, job.system, frr, channel=scenario.channel)
    system.defense_name, scenario.verifier = defense_name(frr), verifier
    [run] = scenario.runs(scenario.system(verifier), [system], unaware, eps, ["both"])
    changed = MODALITIES["both" if cascade.takes_video else "audio"]
    runs = [replace(run, details=())]
    runs += scenario.suite(ensemble, system, eps, survivors=True, modalities=changed)
    test = scenario.examples("test")
    chosen = {pair.candidate for pairs in scenario.pairs("test") for pair in pairs[:max_set_size]}
    groups = [[each] for each in test.examples if each.key in chosen]
    outcomes = with_worst_case(*scenario.gather((runs, test, groups)))
    made = rows(outcomes, ["undetected_success_pct"])
    scenario.write(outcomes, sorted(made, key=lambda row: eps.index(row["eps"])))


class _AgainstCascade(Impostors):
    verifier: str

    def examples(self, part: str) -> ExampleSet:
        found = super().examples(part)
        shared = found.embeddings[self.verifier]
        return replace(found, embeddings={self.verifier: shared, self.job.system: shared})
