"""The suite of an attacker who has no gradient of the model: transfer, and queries for scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks import Attack, BurstSearch, FakeBob, mifgsm
from asvadv.attacks.objectives import SignedMargin
from asvadv.evaluation.evasion import EvasionLoss
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite.lineup import BLACK_BOX, FAKEBOB, TRANSFER, Entry
from asvadv.evaluation.suite.running import Suite, View
from asvadv.evaluation.suite.surrogates import Surrogates
from asvadv.evaluation.suite.traits import Traits
from asvadv.evaluation.suite.worst import Worst
from asvadv.evaluation.system import System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.batch import Inputs

_ROW = "row"
# The search asks twice about the clean input.
_OPENING_QUERIES = 2
# Each EOT sample is a query, so a small allowance pays for few of them.
_QUERIES_A_DRAW = 500


class _MeetsAll(Worst):
    """It meets each attack even if another has fooled it, so that the attacks compare."""

    @property
    def is_open(self) -> bool:
        return not self.clean.fooled if self.goal is None else super().is_open


@dataclass(frozen=True)
class NoGradientSuite(Suite):
    """Each attack may make ``queries`` queries for an example.

    ``by_choice`` says that the threat model denies the attacker the gradient. Otherwise the model
    has none to give, and the sanity checks say so.
    """

    surrogates: Surrogates | None = None
    by_choice: bool = True

    @property
    def takes_gradients(self) -> bool:
        return not self.by_choice

    @property
    def pushes(self) -> bool:
        return self.queries > 0

    def leading(self, system: System, traits: Traits) -> list[str]:
        return [BLACK_BOX]

    def _follow(self, system: System, single: Batch, clean: Outcome, threat: ThreatModel) -> Worst:
        return _MeetsAll(system, single, clean, threat)

    def _tuned(self, entry: Entry, system: System, traits: Traits) -> Entry:
        return entry

    def _attacks(
        self, system: System, traits: Traits, norm: str, goals: tuple[float, float] | None
    ) -> Iterator[tuple[str, Attack]]:
        if self.surrogates:  # to stop at the surrogate's threshold would transfer next to nothing
            yield TRANSFER, mifgsm.build(str(self.steps)).replace(objective=SignedMargin())
        draws = min(self.draws, max(1, self.queries // _QUERIES_A_DRAW)) if traits.random else 1
        loss = EvasionLoss(system, traits.scale, penalty=self.penalty, goals=goals)
        stops = not self.scores_matter(system)
        options: dict[str, Any] = {"objective": loss, "draws": draws, "stop_when_fooled": stops}
        if (queries := self.queries // draws) >= FakeBob.min_queries():
            yield FAKEBOB, FakeBob(0, queries, **options)
        if queries > _OPENING_QUERIES:
            yield BLACK_BOX, BurstSearch(0, queries - _OPENING_QUERIES, **options)
        yield from self.extra.items()

    def _attempt(
        self,
        traits: Traits,
        entry: Entry,
        targets: dict[Worst, list[int]],
        group: Sequence[Worst],
        view: View | None = None,
    ) -> list[Outcome]:
        """It also counts the queries that each success took."""
        system, device = group[0].system, group[0].single.inputs["audio"].device
        counts = torch.zeros(len(group), dtype=torch.long, device=device)

        def counted(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
            counts.index_add_(0, inputs[_ROW], torch.ones_like(inputs[_ROW]))
            return system(inputs, lengths)

        def metered(batch: Batch) -> tuple[Any, Batch]:
            return counted, batch.with_inputs({_ROW: torch.arange(len(group), device=device)})

        if entry.attack is self.extra.get(entry.name):
            return super()._attempt(traits, entry, targets, group)
        view = self.surrogates.for_attack if self.surrogates and entry.name == TRANSFER else metered
        found = super()._attempt(traits, entry, targets, group, view)
        for each, outcome, count in zip(group, found, counts.tolist(), strict=True):
            if outcome.fooled and each.goal is None:
                each.note_fall(entry.name, count)
        return found
