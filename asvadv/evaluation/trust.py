"""Signs that the ensemble's figure is kinder than the truth."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from asvadv.evaluation.ensemble import (
    BLACK_BOX,
    MISSING,
    NOT_FINITE,
    ONE_STEP,
    ZERO,
    Ensemble,
    Limit,
)
from asvadv.evaluation.findings import Finding, findings
from asvadv.evaluation.masking import Check
from asvadv.evaluation.targets import Sample, Target

_OVERSTATED = "so the robustness may be overstated"
_FAULTS = {
    MISSING: "No gradient reaches the input of {}: the model detaches it, or leaves PyTorch. Only "
    f"the black-box attack ran there, {_OVERSTATED}.",
    ZERO: "The gradient is zero for {}: the model rounds, clips or saturates. Only random starts "
    f"and the black-box attack ran there, {_OVERSTATED}.",
    NOT_FINITE: "The gradient is not finite for {}. Those values were not followed, "
    f"{_OVERSTATED}.",
}
_GROWTH, _GROWTH_STEPS, _GROWTH_QUERIES = 4, 20, 200
# Full scale; or, relative, a change that has four times the speech's norm.
_LARGEST_EPS = {False: 1.0, True: 4.0}
# Of the way from chance to no error.
_LEAST_SKILL = 0.2


class Doubt(NamedTuple):
    """A check by its short name; ``warning`` is None if it passed."""

    name: str
    found: str
    warning: str | None

    def as_check(self, system: str) -> Check:
        passed = self.warning is None
        return {"system": system, "check": self.name, "passed": passed, "detail": self.found}


def attack_doubts(found: Sequence[Finding]) -> list[Doubt]:
    """What the attacks themselves show."""
    total = len({each.key for each in found})

    def count(chosen: Iterable[Finding]) -> int:
        return len({each.key for each in chosen})

    faults = {fault: count(each for each in found if each.fault == fault) for fault in _FAULTS}
    sentences = [_FAULTS[f].format(f"{n} of {total} samples") for f, n in faults.items() if n]
    summary = ", ".join(f"{fault} for {n}" for fault, n in faults.items() if n)
    doubts = [Doubt("gradients", summary or "finite and not zero", " ".join(sentences) or None)]
    for attack, name, what in [
        (BLACK_BOX, "white-box beats black-box", "The black-box attack"),
        (ONE_STEP, "many steps beat one", "One step"),
    ]:
        wins = count(each for each in found if each.fell_to == attack)
        warning = (
            f"{what} fooled {wins} of {total} samples that many gradient steps did not: the "
            f"gradients are masked or misleading, {_OVERSTATED}."
        )
        doubts.append(Doubt(name, f"{wins} fell to {attack} alone", warning if wins else None))
    return doubts


def randomness_doubt(target: Target) -> Doubt:
    warning = (
        "The model's outputs are random. The attacks averaged several draws (EOT), and each sample "
        "was judged on one that they had not seen; an attacker who may try again does better."
    )
    return Doubt("outputs repeat", *(("random", warning) if target.random else ("they do", None)))


def growth_doubt(
    target: Target, ensemble: Ensemble, survivors: Sequence[Sample], limit: Limit
) -> Doubt:
    """Grow the budget until it drowns the speech: nothing should survive that."""
    name, eps, largest = "a large budget leaves nothing", limit.eps, _LARGEST_EPS[limit.relative]
    ladder = []
    while (eps := eps * _GROWTH) < largest:
        ladder.append(limit._replace(eps=eps))
    steps, queries = min(ensemble.steps, _GROWTH_STEPS), min(ensemble.queries, _GROWTH_QUERIES)
    brief = replace(ensemble, steps=steps, queries=queries, rivals=1)
    rungs = [*ladder, limit._replace(eps=largest)]
    found = findings(replace(target, scored=False), brief, survivors, rungs)
    left = sum(not each.fooled for each in found if each.eps == largest)
    warning = (
        f"Accuracy never reaches zero as the budget grows: {left} of {len(survivors)} samples "
        f"withstand a change that drowns the speech. The attacks fail on this model, {_OVERSTATED}."
    )
    detail = (
        f"{left} of {len(survivors)} tried are left" if survivors else "none survived the audit"
    )
    return Doubt(name, detail, warning if left else None)


def chance_doubt(target: Target, clean: Sequence[Finding], classes: int) -> Doubt:
    """Classes count alike, or always giving the commonest would pass."""
    labels = {each.label for each in clean}
    hits = [
        [each.clean_answer == label for each in clean if each.label == label] for label in labels
    ]
    accuracy = sum(sum(each) / len(each) for each in hits) / len(hits)
    found = f"{100 * accuracy:.1f} % by class, where chance is {100 / classes:.1f} %"
    cause = (
        "is the score turned round, or the threshold wrong"
        if target.accepts
        else "is the label order wrong (see --labels)"
    )
    warning = (
        f"Clean accuracy is near chance, or far nearer to it than to 100 % ({found}): {cause}? "
        "Until that is mended, the figures under attack mean little."
    )
    is_low = accuracy < (1 - _LEAST_SKILL) / classes + _LEAST_SKILL
    return Doubt("clean beats chance", found, warning if is_low else None)
