"""From what the attacker has, to its suite: the model's gradients, its scores, or other models."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import nn

from asvadv import metrics
from asvadv.attacks import FakeBob
from asvadv.audit import calibration
from asvadv.audit.attacker import gradients
from asvadv.audit.attacker.budgets import is_curve
from asvadv.audit.setup import Audit
from asvadv.audit.survey import hash_of_weights
from asvadv.audit.systems import refuse_video
from asvadv.corpora.sampling import spread
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation import evasion, judging
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.checks import Check
from asvadv.evaluation.outcomes import by_class
from asvadv.evaluation.suite import Suite, suite_for
from asvadv.evaluation.suite.lineup import named_attacks
from asvadv.evaluation.suite.min_norm import MinNormSuite
from asvadv.evaluation.suite.no_gradients import NoGradientSuite
from asvadv.evaluation.suite.surrogates import Surrogates
from asvadv.evaluation.suite.traits import PROBED_EXAMPLES
from asvadv.evaluation.system import System
from asvadv.loaders.base import LoadedModel, load
from asvadv.models.pretrained import place_model
from asvadv.threats import Batch, ThreatModel
from asvadv.threats._universal import Universal

_QUICK: dict[str, Any] = {
    "steps": 20,
    "restarts": 0,
    "rivals": 1,
    "queries": 100,
    "draws": 4,
    "long_run": 0,
}
_MIN_QUERIES = 10
# A surrogate is tried on so many examples. At chance its error is 0.5 or more.
_SKILL_EXAMPLES, _MAX_SURROGATE_ERROR = 20, 0.45


@dataclass
class Means:
    """With ``queries`` or ``surrogates``, the attacker is denied the model's gradient."""

    threats: Sequence[ThreatModel]
    quick: bool
    attacks: Any
    queries: int | None
    surrogates: Sequence[Any]

    def __post_init__(self) -> None:
        self._extra, self._systems = named_attacks(self.attacks), nn.ModuleList()
        self.white_box, threat = self.queries is None and not self.surrogates, self.threats[0]
        if isinstance(threat, Universal) and (self._extra or not self.white_box):
            raise AsvadvError(
                f"{threat.name} takes no --attack, --queries or --surrogate. To transfer it, fit "
                "it in an audit of the other model, and give that audit's perturbation.json"
            )
        if self.white_box:
            return
        if is_curve(threat):
            raise AsvadvError("--queries and --surrogate need a budget: give --eps or --snr")
        if self.queries is not None and self.queries < _MIN_QUERIES:
            raise AsvadvError(f"--queries must be {_MIN_QUERIES} or more, not {self.queries}")
        if self._extra:  # nothing would hold it to the attacker's means
            raise AsvadvError("--queries and --surrogate take no --attack")

    def suite(self) -> Suite:
        """As far as the options settle it."""
        first, counts = self.threats[0], dict(_QUICK) if self.quick else {}
        kind = MinNormSuite if is_curve(first) else suite_for(first, self.white_box)
        counts |= {} if self.white_box else {"queries": self.queries or 0}
        if kind in (Suite, MinNormSuite):
            # Under another threat model, a larger budget need not allow all that a smaller does.
            nested = len(self.threats) > 1 and type(first) is ThreatModel
            counts |= {"defers_black_box": True, "largest_first": nested}
        return kind(**counts, decisions_only=True, extra=self._extra)

    def load_surrogates(self, audit: Audit, task: str) -> nn.Module:
        """They know the channel, and no defence."""
        if self.surrogates and audit.task.reads == "sasv":
            raise AsvadvError("--task sasv takes no --surrogate: audit each model with its own")
        for number, source in enumerate(self.surrogates, start=1):
            loaded, system = load(source, task), audit.system
            _check_kind(audit, loaded)
            place_model(loaded.model, str(audit.device))
            name = f"surrogate {number} ({loaded.description})"
            self._systems.append(
                System(loaded.model, name, binary=system.binary, channel=system.channel)
            )
        return self._systems

    def identity(self) -> list[str]:
        """What tells these surrogates from others."""
        return [*(str(e.name) for e in self._systems), hash_of_weights(self._systems).hexdigest()]

    def suited(self, suite: Suite, audit: Audit) -> Suite:
        """Once the system has been probed."""
        if self.queries and self.queries < FakeBob.min_queries():
            audit.warnings.append(
                f"FAKEBOB did not run: one step of it takes {FakeBob.min_queries()} queries."
            )
        if isinstance(suite, NoGradientSuite) and self._systems:
            probed = spread(audit.order, PROBED_EXAMPLES)
            systems = [each for each in self._systems if isinstance(each, System)]
            for system in systems:
                _prepare(audit, system, [audit.examples.single(system, e) for e in probed])
                audit.checks.append(_skill_check(audit, system))
            return replace(suite, surrogates=Surrogates(systems, audit.examples, probed))
        if type(suite) is not Suite or audit.traits.has_gradient:
            return suite
        settings = {each.name: getattr(suite, each.name) for each in fields(suite)}
        settings |= {"defers_black_box": False, "largest_first": False}
        return NoGradientSuite(**settings, by_choice=False)


def _check_kind(audit: Audit, loaded: LoadedModel) -> None:
    refuse_video(loaded.model)
    if isinstance(loaded.model, Cascade):
        raise AsvadvError("a surrogate is one model, and no cascade")
    ours = audit.examples.classes
    if not audit.system.binary and loaded.classes and list(loaded.classes)[: len(ours)] != ours:
        raise AsvadvError(f"the surrogate {loaded.description} has other classes than the model")


def _prepare(audit: Audit, system: System, singles: Sequence[Batch]) -> None:
    if audit.examples.examples[0].enrol is None:
        outputs, _ = calibration.inspect_outputs(system, audit.examples)
        if max(2, outputs) != audit.traits.classes:
            raise AsvadvError(f"{system.name} has {outputs} classes, unlike the model")
    gradients.restore(system, singles)
    if all(evasion.gradient_fault(system, each, ThreatModel()) for each in singles):
        raise AsvadvError(f"{system.name} has no gradient to follow, so it cannot be attacked")
    batching = audit.traits.batching
    batch = singles if batching.pads else [singles[0]] * 2
    alone = torch.cat([judging.verdict(system, each).outputs for each in batch])
    if judging.batch_outputs(system, Batch.join(batch), alone) is None:
        batching.max_values = 0


def _skill_check(audit: Audit, system: System) -> Check:
    """It has no threshold, so where it has scores, their order counts."""
    examples = audit.examples
    singles = [examples.single(system, e) for e in examples.at_most(_SKILL_EXAMPLES).examples]
    found = Batching().verdicts(system, singles)
    error = sum(not each.correct for each in found) / len(found)
    error = metrics.eer(*by_class(found))[0] if system.binary else error
    detail = f"{system.name} errs on {100 * error:.0f} % of {len(found)} clean {audit.unit}"
    warning = (
        f"The {detail}, so attacks made on it show little. Are its classes in the right order?"
    )
    remedy = "Give a surrogate that does this task, with its classes in the model's order."
    return Check("surrogates beat chance", error < _MAX_SURROGATE_ERROR, detail, warning, remedy)
