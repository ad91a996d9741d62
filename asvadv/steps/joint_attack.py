"""Attacking a whole cascade at once, which Ramesh 2022 leaves to future work."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from asvadv.attacks import GradientAttack
from asvadv.corpora.pairs import Pair
from asvadv.data import FRAME_RATE
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import attack_name
from asvadv.evaluation.ensemble import Limit
from asvadv.evaluation.impersonation import MODALITIES, forge
from asvadv.evaluation.outcomes import WORST_CASE, figure_row, share_figure
from asvadv.evaluation.squeezing import defense_name
from asvadv.evaluation.targets import ENROLMENT, Cascaded, Sample, Target
from asvadv.experiment.job import Job
from asvadv.experiment.parts import in_parts
from asvadv.report.results import Results
from asvadv.steps.audio_visual import check_budgets, each_pair
from asvadv.steps.runtime import choose_device
from asvadv.steps.sharing import joined
from asvadv.steps.verifiers import Verifiers
from asvadv.steps.worst_cases import Auditor, Effort, doubts

__all__ = ["attack_cascade"]


def attack_cascade(
    job: Job,
    verifier: str,
    frr: float | None,
    unaware: GradientAttack,
    eps: Sequence[float],
    ensemble: Effort,
    max_set_size: int | None,
    seed: int,
) -> None:
    """How many impostors pass all three gates of this countermeasure's cascade with ``verifier``.

    ``unaware`` goes through the verifier alone, and the ensemble through all three.
    """
    check_budgets([unaware], eps)
    if max_set_size is not None and max_set_size < 1:
        raise AsvadvError(f"max_set_size must be 1 or more, not {max_set_size}")
    device, other = choose_device(job), Verifiers(job)
    cascade = Cascade.load(job.input("cascades") / f"{job.system}+{verifier}").to(device)
    target = Target(Cascaded(cascade, frr), gates=2, accepts=True, seed=seed)
    judge, clips = other.judge(verifier, "test"), other.clips("test")
    pairs = joined(each[:max_set_size] for each in other.pairs("test"))
    [modality] = judge.modalities(["both"])
    changed = MODALITIES["both" if cascade.takes_video else "audio"]
    limits = [Limit(budget, modalities=changed) for budget in eps]

    def passes_unaware(pair: Pair) -> list[bool]:
        clip, aims = clips.whole(pair.candidate, device), judge.enrolments([pair.template])
        made = forge(judge.verifier, clip, aims.expand(len(eps), -1), unaware, eps, modality)
        verdicts = cascade.decide(made.seen_at(FRAME_RATE), aims, frr)
        return [verdict.accepted for verdict in verdicts]

    def load(pair: Pair) -> Sample:
        enrolment = {ENROLMENT: judge.enrolments([pair.template])}
        return Sample(pair.candidate, {**clips.whole(pair.candidate, device), **enrolment}, 0)

    def work(part: Sequence[Pair]) -> tuple[list[Any], list[Any], list[Any]]:
        """Pair by pair and budget by budget, who gets through: unaware, and by the ensemble."""
        auditor = Auditor(ensemble)
        alone, jointly = each_pair(part, passes_unaware, seed), []
        for pair in part:
            found = auditor.attack(job.system, target, [pair], load, limits)
            jointly.append([any(f.fooled for f in found if f.eps == budget) for budget in eps])
        return alone, jointly, auditor.notes

    *through, notes = map(joined, zip(*job.gather(in_parts(pairs), work), strict=True))
    alone, jointly = np.array(through)
    name = attack_name(type(unaware).__name__.lower(), unaware)
    rows = []
    for place, budget in enumerate(eps):
        worst = alone[:, np.less_equal(eps, budget)].any(1) | jointly[:, place]
        for attack, hits in (name, alone[:, place]), (WORST_CASE, worst):
            about = {"attack": attack, "defense": defense_name(frr), "eps": budget}
            rows.append(
                figure_row(job.system, "undetected_success_pct", share_figure(hits), **about)
            )
    Results(rows=rows, warnings=doubts(notes)).write(job.folder)
