"""The suite without a budget: each example's smallest change that fools the system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from asvadv.attacks import FMN, Attack, BurstSearch, GradientAttack
from asvadv.evaluation import judging
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite.lineup import FIRST_FMN
from asvadv.evaluation.suite.running import Suite
from asvadv.evaluation.suite.traits import Traits
from asvadv.evaluation.suite.worst import Worst
from asvadv.evaluation.system import System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.batch import Inputs

MIN_NORM = "min_norm"
# The search ends at a change that has four times the speech's norm.
LOWEST_SNR_DB = -12.0
# An attack begins this share below the smallest change so far, which is 0.18 dB.
_SHRINK = 0.02
# A change is scaled down by halving a range of 60 dB, to within 0.06 dB.
_SCALING_RANGE_DB, _SCALING_QUERIES = 60, 10
# The black box, and an attack from outside, keep their budget on the way and run several times.
_RUNS = 3


class Smallest(Worst):
    """``share`` is the smallest successful change's norm, as a share of the speech's."""

    share = torch.inf

    @property
    def is_open(self) -> bool:
        return not self.clean.fooled

    def restore(self, stored: Outcome, sent: Inputs) -> None:
        super().restore(stored, sent)
        self.share = self._share_of(sent["audio"]) if stored.fell_to else torch.inf

    def offer(self, sent: Inputs, found: Outcome, attack: str | None) -> None:
        """If it fools the system, it is also tried scaled down.

        For a random system, the verdict's draw sets the size and has no part in the direction. So
        each SNR is judged as an audit at that budget would judge it.
        """
        clean = self.single.inputs["audio"]
        if not self._keep(sent["audio"], found, attack):
            return
        change, low, high = sent["audio"] - clean, 0.0, float(_SCALING_RANGE_DB)
        for _ in range(_SCALING_QUERIES):
            middle = (low + high) / 2
            attacked = self.single.with_inputs({"audio": clean + change * 10 ** (-middle / 20)})
            response = judging.verdict(self.system, attacked, check=False)
            [found] = judging.judge(self.system, attacked, response, [self.clean])
            fools = self._keep(attacked.inputs["audio"], found, attack)
            low, high = (middle, high) if fools else (low, middle)

    def _keep(self, wavs: torch.Tensor, found: Outcome, attack: str | None) -> bool:
        if not (found.fooled and (share := self._share_of(wavs)) < self.share):
            return False
        self.outcome, self.share = found._replace(fell_to=attack), share
        self.sent = {**self.sent, "audio": wavs}
        return True

    def _share_of(self, wavs: torch.Tensor) -> float:
        clean = self.single.inputs["audio"]
        return float((wavs - clean).norm() / clean.norm())


@dataclass(frozen=True)
class MinNormSuite(Suite):
    """FMN comes first. Then each attack of the suite begins just below the smallest change so far,
    and shrinks its budget whenever it succeeds. The threat model's budget is the largest."""

    decisions_only: bool = True

    def _follow(self, system: System, single: Batch, clean: Outcome, threat: ThreatModel) -> Worst:
        return Smallest(system, single, clean, threat)

    def _within(self, group: Sequence[Any]) -> ThreatModel:
        shares = [min(each.threat.eps, (1 - _SHRINK) * each.share) for each in group]
        return group[0].threat.replace(eps=torch.tensor(shares))

    def _stops_early(self, system: System) -> bool:
        return False

    def _sees_logits(self, name: str) -> bool:
        return name == FIRST_FMN or super()._sees_logits(name)

    def _attacks(
        self, system: System, traits: Traits, norm: str, goals: tuple[float, float] | None
    ) -> Iterator[tuple[str, Attack]]:
        yield FIRST_FMN, FMN(0, self.steps, draws=self.draws if traits.random else 1)
        for name, attack in super()._attacks(system, traits, norm, goals):
            if isinstance(attack, BurstSearch):
                queries = max(1, attack.steps // _RUNS)
                yield from [(name, attack.replace(steps=queries, stop_when_fooled=False))] * _RUNS
            elif isinstance(attack, GradientAttack) and not isinstance(attack, FMN):
                yield name, attack.replace(shrink=_SHRINK, stop_when_fooled=False)
            else:
                yield from [(name, attack)] * _RUNS
