"""Attacking a whole cascade at once, which Ramesh 2022 leaves to future work."""

from collections.abc import Sequence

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
from asvadv.experiment.jobs import Job
from asvadv.report.results import Results
from asvadv.steps.audio_visual import check_budgets, each_pair
from asvadv.steps.runtime import choose_device
from asvadv.steps.verifiers import Verifiers
from asvadv.steps.worst_cases import Auditor, Effort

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
    device, other, auditor = choose_device(job), Verifiers(job), Auditor(job, ensemble)
    cascade = Cascade.load(job.input("cascades") / f"{job.system}+{verifier}").to(device)
    target = Target(Cascaded(cascade, frr), gates=2, accepts=True, seed=seed)
    judge, clips = other.judge(verifier, "test"), other.clips("test")
    sets = [pairs[:max_set_size] for pairs in other.pairs("test")]
    [modality] = judge.modalities(["both"])
    through: dict[Pair, list[bool]] = {}
    for _, pair in each_pair(job, sets, seed):
        clip, aims = clips.whole(pair.candidate, device), judge.enrolments([pair.template])
        made = forge(judge.verifier, clip, aims.expand(len(eps), -1), unaware, eps, modality)
        verdicts = cascade.decide(made.seen_at(FRAME_RATE), aims, frr)
        through[pair] = [verdict.accepted for verdict in verdicts]

    def load(pair: Pair) -> Sample:
        enrolment = {ENROLMENT: judge.enrolments([pair.template])}
        return Sample(pair.candidate, {**clips.whole(pair.candidate, device), **enrolment}, 0)

    changed = MODALITIES["both" if cascade.takes_video else "audio"]
    limits = [Limit(budget, modalities=changed) for budget in eps]
    found = auditor.attack(job.system, target, list(through), load, limits)
    jointly = {(each.key, each.eps) for each in found if each.fooled}
    alone, name = (
        np.array([*through.values()]),
        attack_name(type(unaware).__name__.lower(), unaware),
    )
    rows = []
    for place, budget in enumerate(eps):
        worst = alone[:, np.less_equal(eps, budget)].any(1)
        worst |= [(pair.candidate, budget) in jointly for pair in through]
        for attack, hits in (name, alone[:, place]), (WORST_CASE, worst):
            about = {"attack": attack, "defense": defense_name(frr), "eps": budget}
            rows.append(
                figure_row(job.system, "undetected_success_pct", share_figure(hits), **about)
            )
    Results(rows=rows, warnings=auditor.warnings).write(job.folder)
