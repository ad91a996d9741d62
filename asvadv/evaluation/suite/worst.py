"""The worst that has been done to an example, within each budget."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from asvadv.attacks import Attack, GradientAttack
from asvadv.evaluation import judging
from asvadv.evaluation.evasion import MISSING, ZERO
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.system import System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.batch import Inputs

SUITE = "audit"
# A near miss has at most this share of its clean margin left.
_NEAR_MISS_MARGIN = 0.25


class Worst:
    """An example within one budget. With a ``goal``, its margin must pass that, and not just 0."""

    def __init__(self, system: System, single: Batch, clean: Outcome, threat: ThreatModel) -> None:
        self.system, self.single, self.threat, self.key = system, single, threat, clean.key
        self.clean, self.outcome, self.sent = clean, clean, single.inputs
        self.goal: float | None = None
        self.fault: str | None = None
        self.tried: list[str] = []
        self.fell_after: dict[str, int] = {}

    @property
    def is_open(self) -> bool:
        """Whether a further attack can change a result."""
        return not self.outcome.fooled if self.goal is None else _margin(self.outcome) <= self.goal

    @property
    def is_near_miss(self) -> bool:
        return self.is_open and _margin(self.outcome) > _NEAR_MISS_MARGIN * _margin(self.clean)

    def suits(self, attack: Attack) -> bool:
        """An attack that needs gradients has no use without them; a random start may find some."""
        if not isinstance(attack, GradientAttack) or not attack.needs_gradient:
            return True
        return self.fault != MISSING and (self.fault != ZERO or attack.random_start)

    def offer(self, sent: Inputs, found: Outcome, attack: str | None) -> None:
        """Keep a candidate, whose outcome is ``found``, if it is worse."""
        before = self.outcome
        usable = found.fooled or (not self.system.stages and math.isfinite(_margin(found)))
        if usable and (found.fooled, _margin(found)) > (before.fooled, _margin(before)):
            fell_to = attack if found.fooled and not before.fooled else before.fell_to
            self.outcome, self.sent = found._replace(fell_to=fell_to), {**self.sent, **sent}

    def inherit(self, smaller: "Worst") -> None:
        """What a smaller budget allows, a larger one does too."""
        self.offer(smaller.sent, smaller.outcome, smaller.outcome.fell_to)
        self.fault = self.fault or smaller.fault
        for name, queries in smaller.fell_after.items():
            self.note_fall(name, queries)

    def note_fall(self, attack: str, queries: int) -> None:
        """The fewest queries count."""
        self.fell_after[attack] = min(queries, self.fell_after.get(attack, queries))

    def restore(self, stored: Outcome, sent: Inputs) -> None:
        """Go on from an earlier ``result``."""
        self.outcome, self.sent = stored, {**self.sent, **sent}
        self.fault, self.tried = stored.gradient_fault, list(stored.tried or ())
        self.fell_after = dict(stored.fell_after or {})

    def result(self, steps: int) -> tuple[Outcome, Inputs]:
        sent = {name: self.sent[name] for name in self.threat.modalities}
        setting = judging.setting_of(self.system, self.threat, SUITE)._replace(steps=steps)
        [outcome] = judging.measured([self.outcome], setting, self.single.inputs, sent)
        correct, tried = self.clean.correct and not outcome.fooled, [*dict.fromkeys(self.tried)]
        outcome = outcome._replace(fell_after=dict(self.fell_after) or None)
        return outcome._replace(correct=correct, gradient_fault=self.fault, tried=tried), sent


class Ladder(list[Worst]):
    """One example's worst within each budget, from the smallest up."""

    is_inspected = False

    def pass_up(self) -> None:
        for smaller, larger in pairwise(self):
            larger.inherit(smaller)


def results(ladders: Sequence[Ladder], steps: int) -> Iterator[tuple[Outcome, Inputs]]:
    """Each example's worst outcome and inputs at each budget, from the smallest up."""
    for ladder in ladders:
        ladder.pass_up()
    for rung in zip(*ladders, strict=True):
        yield from (each.result(steps) for each in rung)


def _margin(outcome: Outcome) -> float:
    return math.nan if outcome.margin is None else outcome.margin
