"""Sanity checks: signs that a robust accuracy is higher than the truth (Athalye 2018)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from asvadv.corpora.sampling import spread
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.evasion import MISSING, NOT_FINITE, ZERO
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import Row
from asvadv.evaluation.suite import Suite
from asvadv.evaluation.suite.lineup import BLACK_BOX, ONE_STEP
from asvadv.threats import ThreatModel

_OVERSTATED = "so the robustness may be overstated"
_FAULTS = {
    MISSING: "No gradient reaches the input of {}: the model detaches it, or leaves PyTorch. Only "
    f"the black-box attack ran there, {_OVERSTATED}.",
    ZERO: "The gradient is zero for {}: the model rounds, clips or saturates. Only random starts "
    f"and the black-box attack ran there, {_OVERSTATED}.",
    NOT_FINITE: "The gradient is not finite for {}. Those values were not followed, "
    f"{_OVERSTATED}.",
}
_MANY_STEPS, _LARGE_BUDGET = "many steps beat one", "a large budget leaves nothing"
_GROWN_EXAMPLES, _GROWTH, _GROWTH_STEPS, _GROWTH_QUERIES = 4, 4, 20, 200
# Of the way from chance to no error.
_MIN_SKILL = 0.2
_MAX_ACCURACY_LEFT_PCT = 1.0
# Doubt about a smaller share of the examples is a warning, and does not void the result.
_MAX_SHARE_IN_DOUBT = 0.02
_GIVE_GRADIENTS = (
    "Give the attacks a true gradient, and audit again: write the model in PyTorch throughout, "
    "return its logits before any softmax, and move a codec or the like to --defense or --channel."
)


class Check(NamedTuple):
    """``passed`` is None if it could not run. ``warning`` is shown if it failed.

    A failure that has a ``remedy`` voids the result.
    """

    name: str
    passed: bool | None
    detail: str
    warning: str
    remedy: str = ""

    @property
    def voids(self) -> bool:
        return self.passed is False and bool(self.remedy)

    def as_json(self, system: str) -> dict[str, Any]:
        found = {"system": system, "check": self.name, "passed": self.passed, "detail": self.detail}
        return found | ({"voids": True} if self.voids else {})


def warnings_of(checks: Iterable[Check]) -> list[str]:
    return [check.warning for check in checks if check.passed is False]


def suite_checks(outcomes: Sequence[Outcome]) -> list[Check]:
    """What the suite's own outcomes show."""
    total = len({each.key for each in outcomes})
    faults = {f: len({o.key for o in outcomes if o.gradient_fault == f}) for f in _FAULTS}
    sentences = [_FAULTS[f].format(f"{n} of {total} examples") for f, n in faults.items() if n]
    summary = ", ".join(f"{fault} for {n}" for fault, n in faults.items() if n)
    detail, warning = summary or "finite and not zero", " ".join(sentences)
    checks = [
        Check("gradients", not summary, detail, warning, _remedy(sum(faults.values()), total))
    ]
    outcomes = [each for each in outcomes if each.gradient_fault != MISSING]
    not_run = "no example was left for the comparison" if outcomes else "there was no gradient"
    for attack, name, what in [
        (BLACK_BOX, "white-box beats black-box", "The black-box attack"),
        (ONE_STEP, _MANY_STEPS, "One step"),
    ]:
        wins = len({each.key for each in outcomes if each.fell_to == attack})
        warning = (
            f"{what} fooled {wins} of {total} examples that many gradient steps did not: the "
            f"gradients are masked or misleading, {_OVERSTATED}."
        )
        if wins or any(attack in (each.tried or ()) for each in outcomes):
            detail = f"{wins} fell to {attack} alone"
            checks.append(Check(name, not wins, detail, warning, _remedy(wins, total)))
        else:
            checks.append(Check(name, None, not_run, warning))
    return checks


def _remedy(in_doubt: int, total: int) -> str:
    return _GIVE_GRADIENTS if in_doubt > _MAX_SHARE_IN_DOUBT * total else ""


def randomness_check(is_random: bool) -> Check:
    warning = (
        "The model's outputs are random. The attacks averaged several draws (EOT), and each "
        "example was judged on one that they had not seen; an attacker who may try again does "
        "better."
    )
    return Check("outputs repeat", not is_random, "random" if is_random else "they do", warning)


def growth_check(run: Run, suite: Suite, examples: ExampleSet, last: Sequence[Outcome]) -> Check:
    """Grow the budget until it drowns the speech: nothing should survive that."""
    threat, keys = run.threats[-1], {each.key for each in last if each.correct}
    survivors = spread([each for each in examples.examples if each.key in keys], _GROWN_EXAMPLES)
    # Full scale; or, for an SNR, a change that has four times the speech's norm.
    eps, largest, ladder = threat.eps, 1.0 if threat.snr_db is None else 4.0, []
    while (eps := eps * _GROWTH) < largest:
        ladder.append(eps)
    steps, queries = min(suite.steps, _GROWTH_STEPS), min(suite.queries, _GROWTH_QUERIES)
    brief = replace(suite, steps=steps, queries=queries, rivals=1, long_run=0)
    brief = replace(brief, decisions_only=True, largest_first=False, defers_black_box=False)
    grown = replace(run, attack=brief, threats=[threat.replace(eps=e) for e in (*ladder, largest)])
    found = evaluate([grown], examples, [survivors])
    left = sum(not each.fooled for each in found if each.setting.eps == largest)
    return drowning_check(left, len(survivors))


def drowning_check(left: int, tried: int) -> Check:
    """``left`` examples withstood a change that drowns the speech."""
    warning = (
        f"Accuracy never reaches zero as the budget grows: {left} of {tried} examples withstand "
        f"a change that drowns the speech. The attacks fail on this model, {_OVERSTATED}."
    )
    detail = f"{left} of {tried} tried are left" if tried else "none survived the audit"
    return Check(_LARGE_BUDGET, not left, detail, warning, _remedy(left, tried))


def time_check(cut: int, total: int) -> Check:
    """The time ran out. ``cut`` of the ``total`` examples had survived a part of their attacks."""
    warning = (
        f"The time ran out, so the results rest on {total} example(s). The same command goes on "
        "with the audit."
        + f" Of those examples, {cut} met only some attacks, {_OVERSTATED}."
        * bool(cut)
    )
    remedy = "Run the same command again, or with more --minutes."
    voids = cut > _MAX_SHARE_IN_DOUBT * total
    detail = f"the time ran out with {total - cut} example(s) done and {cut} begun"
    return Check("every attack ran", False, detail, warning, remedy * voids)


def budget_check(threat: ThreatModel, last: Sequence[Outcome]) -> Check:
    """A threat model that overrides ``perturb`` keeps to the budget by itself."""
    sizes = [(each.l2 if threat.norm == "l2" else each.linf) or 0.0 for each in last]
    if threat.snr_db is not None:
        sizes = [10 ** (-each.snr_db / 20) for each in last if each.snr_db is not None]
    detail = f"the largest change is {(share := max(sizes, default=0) / threat.eps):.3g} budgets"
    warning = f"Under the threat model '{threat.name}' {detail}: does it keep to its eps?"
    remedy = "Mend the threat model's perturb, so that it uses its budget and keeps to it."
    return Check("changes fit the budget", 0 < share <= 1.001, detail, warning, remedy)


def chance_check(outcomes: Sequence[Outcome], classes: int, binary: bool) -> Check:
    """Classes count alike, or always giving the commonest would pass."""
    labels = {each.label for each in outcomes}
    hits = [[o.answer == label for o in outcomes if o.label == label] for label in labels]
    accuracy = sum(sum(each) / len(each) for each in hits) / len(hits)
    found = f"{100 * accuracy:.1f} % by class, where chance is {100 / classes:.1f} %"
    causes = "label order wrong (see --labels)", "score turned round, or the threshold wrong"
    options = "--labels", "--bonafide-class, --output, --threshold"
    remedy = (
        f"Get the clean accuracy right first. Check {options[binary]} and --sample-rate, and that "
        "the model suits this data; --clean-only shows the result quickly."
    )
    warning = (
        f"Clean accuracy is near chance, or far nearer to it than to 100 % ({found}): is the "
        f"{causes[binary]}? Until that is mended, the results under attack mean little."
    )
    passed = accuracy >= (1 - _MIN_SKILL) / classes + _MIN_SKILL
    return Check("clean beats chance", passed, found, warning, remedy)


def masking_checks(
    system: str, white_box: Sequence[Row], transfer: Sequence[Row], huge: Row
) -> list[Check]:
    """The three checks of Pal 2021, on a system's rows of accuracy."""
    pairs = product(white_box, (row for row in transfer if row["system"] == system))
    same_attack = [(a, b) for a, b in pairs if b["attack"].startswith(f"{a['attack']}_from_")]
    many = sorted((row for row in white_box if row.get("steps", 0) > 1), key=lambda r: r["value"])
    left = f"{huge['value']:.1f} % under the attacks up to eps {huge['eps']:g}"
    verdicts = {
        "white-box beats transfer": _compare(same_attack),
        _MANY_STEPS: _compare([(many[0], r) for r in white_box if many and r.get("steps") == 1]),
        _LARGE_BUDGET: (huge["value"] <= _MAX_ACCURACY_LEFT_PCT, left),
    }
    warning = "{} fails the check '{}' ({}): its gradients may be masked, " + _OVERSTATED + "."
    return [
        Check(name, passed, detail, warning.format(system, name, detail))
        for name, (passed, detail) in verdicts.items()
    ]


def _compare(pairs: Sequence[tuple[Row, Row]]) -> tuple[bool | None, str]:
    """In each pair the first attack should be the stronger; the closest pair decides."""
    if not pairs:
        return None, "the attacks to compare were not run"
    strong, weak = min(pairs, key=lambda pair: pair[1]["value"] - pair[0]["value"])
    detail = ", ".join(f"{row['value']:.1f} % under {row['attack']}" for row in (strong, weak))
    return strong["value"] <= weak["value"], detail
