"""In place of the suite, for one perturbation that serves all examples: it is simply applied."""

from collections.abc import Iterator
from dataclasses import dataclass

from asvadv.attacks import FGSM, Attack
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite.running import Suite
from asvadv.evaluation.suite.traits import Traits
from asvadv.evaluation.suite.worst import Worst
from asvadv.evaluation.system import System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.batch import Inputs

FITTED = "fitted"


class _AsSent(Worst):
    """It keeps the perturbed audio even where that does the attacker no good."""

    @property
    def is_open(self) -> bool:
        return not self.tried

    def offer(self, sent: Inputs, found: Outcome, attack: str | None) -> None:
        fell_to = attack if found.fooled and not self.clean.fooled else None
        self.outcome, self.sent = found._replace(fell_to=fell_to), {**self.sent, **sent}

    def inherit(self, smaller: Worst) -> None:
        """Each budget has a perturbation of its own."""


@dataclass(frozen=True)
class FittedSuite(Suite):
    @property
    def takes_gradients(self) -> bool:
        return False

    @property
    def pushes(self) -> bool:
        return False

    def _follow(self, system: System, single: Batch, clean: Outcome, threat: ThreatModel) -> Worst:
        return _AsSent(system, single, clean, threat)

    def _attacks(
        self, system: System, traits: Traits, norm: str, goals: tuple[float, float] | None
    ) -> Iterator[tuple[str, Attack]]:
        yield FITTED, FGSM(0)  # which the threat model never calls
