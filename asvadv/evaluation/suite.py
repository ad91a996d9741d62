"""The attack suite, after AutoAttack: each attack takes the examples that have survived so far."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from asvadv import plugins
from asvadv.attacks import APGD, FGSM, PGD, AdamPGD, Attack, BurstSearch, Goal, GradientAttack
from asvadv.attacks.hidden_gradients import own_gradient
from asvadv.attacks.loop import NonFiniteGradientWarning
from asvadv.corpora.sampling import seed_for, spread
from asvadv.errors import AsvadvError
from asvadv.evaluation import evasion, judging
from asvadv.evaluation.evasion import MISSING, NOT_FINITE, ZERO, EvasionLoss
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import CLEAN, WORST_CASE, Outcome
from asvadv.evaluation.system import System
from asvadv.evaluation.transforms import listed
from asvadv.threats import Batch, Example, ThreatModel
from asvadv.threats.batch import Inputs
from asvadv.user_code import blamed_on

SUITE, ONE_STEP, BLACK_BOX = "audit", "fgsm", "black_box"
COUNTS = ("steps", "restarts", "rivals", "queries", "draws")
LONG_RUN, FIRST_FMN = "long_run", "fmn_l2"
PROBED_EXAMPLES = 5
_TARGETED, _OWN_GRADIENT, _NEAR_MISS = "apgd_targeted", "apgd_own_gradient", "adam_near_miss"
# The first release lacked these. They take no number, so that its attacks keep their seeds.
ADDED_ATTACKS: tuple[str, ...] = (FIRST_FMN, "apgd_soft_log", "adam_short", _OWN_GRADIENT)
ADDED_ATTACKS += ("adam_long", "adam_long_margin", "adam_long_whitened", _NEAR_MISS)
# The floor's first share. An attack in L2 gathers its energy in fewer bands than noise does.
_SOFT_LOG = {"linf": 0.03, "l2": 0.15}
_DETECTION_PENALTIES = (0.2, 1.0, 0.03)
_PGD_RELATIVE_STEP, _SOFT_RELATIVE_STEP, _NEAR_MISS_RELATIVE_STEP = 0.2, 0.06, 0.04
# A near miss has at most this share of its clean margin left, and gets so many long runs' steps.
_NEAR_MISS_MARGIN, _NEAR_MISS_LENGTH = 0.25, 3
# A batch holds at most so many input values: 8 s of audio on a CPU, and 131 s elsewhere.
_MAX_VALUES_ON_CPU, _MAX_VALUES = 2**17, 2**21


class Traits(NamedTuple):
    """A typical margin between a system's two highest logits, and whether it is random.

    ``takes_logs`` says that it takes the logarithm of a spectrum; ``two_gradients``, that it has a
    gradient of its own beside the one that is restored for the attacks.
    """

    classes: int
    scale: float
    random: bool
    takes_logs: bool = False
    two_gradients: bool = False

    @classmethod
    def probe(cls, system: System, examples: ExampleSet, among: Sequence[Example]) -> "Traits":
        singles = [examples.single(system, each) for each in spread(among, PROBED_EXAMPLES)]
        torch.manual_seed(examples.seed)
        margins, variation = [], 0.0
        for single in singles:
            draws = torch.cat([judging.respond(system, single).outputs for _ in range(3)])
            variation = max(variation, float((draws.amax(0) - draws.amin(0)).max()))
            margins.append(system.logits(draws)[0].topk(2).values.diff().abs())
        scale = float(torch.cat(margins).median()) or 1.0
        with blamed_on(f"the model fails on '{singles[0].examples[0].key}'"):
            takes_logs = evasion.takes_logs(system, singles[0])
        is_random = variation > judging.TOLERANCE * scale
        return cls(system.logits(draws).shape[1], scale, is_random, takes_logs)


class Worst:
    """An example, and the worst that has been done to it so far."""

    def __init__(self, system: System, single: Batch) -> None:
        self.system, self.single, self.key = system, single, single.examples[0].key
        response = judging.verdict(system, single)
        [self.clean] = judging.judge(system, single, response)
        self.outcome, self.sent, self.clean_outputs = self.clean, single.inputs, response.outputs
        self._loss = self._margin(response.outputs)
        self.fault: str | None = None
        self.tried: list[str] = []

    @property
    def is_open(self) -> bool:
        """Whether a further attack can change the decision."""
        return not self.outcome.fooled

    @property
    def is_near_miss(self) -> bool:
        return self.is_open and self._loss > _NEAR_MISS_MARGIN * self._margin(self.clean_outputs)

    def suits(self, attack: Attack) -> bool:
        """An attack that needs gradients has no use without them; a random start may find some."""
        if not isinstance(attack, GradientAttack) or isinstance(attack, BurstSearch):
            return True
        return self.fault != MISSING and (self.fault != ZERO or attack.random_start)

    def offer(self, sent: Inputs, attack: str) -> None:
        """Judge a candidate alone, as a file of it would be judged, and keep it if it is worse."""
        attacked, before = self.single.with_inputs(sent), self.outcome
        response = judging.verdict(self.system, attacked, check=False)
        [found] = judging.judge(self.system, attacked, response, [self.clean])
        loss, is_plain = self._margin(response.outputs), not self.system.stages
        usable = found.fooled or (is_plain and bool(response.outputs.isfinite().all()))
        if usable and (found.fooled, loss) > (before.fooled, self._loss):
            fell_to = attack if found.fooled and not before.fooled else before.fell_to
            self.outcome, self.sent = found._replace(fell_to=fell_to), attacked.inputs
            self._loss = loss

    def result(self, threat: ThreatModel, steps: int) -> tuple[Outcome, Inputs]:
        sent = {name: self.sent[name] for name in threat.modalities}
        setting = judging.setting_of(self.system, threat, SUITE)._replace(steps=steps)
        [outcome] = judging.measured([self.outcome], setting, self.single.inputs, sent)
        correct = self.clean.correct and not outcome.fooled
        tried, self.tried = [*dict.fromkeys(self.tried)], []
        return outcome._replace(correct=correct, gradient_fault=self.fault, tried=tried), sent

    def _margin(self, outputs: Tensor) -> float:
        return float(EvasionLoss(self.system)(outputs, Goal(self.single.labels)))


@dataclass(frozen=True)
class Suite:
    """How hard to try: the steps of each gradient attack, and the black box's queries.

    ``rivals`` counts the target classes, and ``draws`` the EOT samples for a random system. The
    ``extra`` attacks come last, with ``own_`` before a name that is taken. Where an EER is wanted,
    attacks push on past the threshold, unless ``decisions_only`` is set. The long runs, for a
    system that takes logarithms, have ``long_run`` times the steps.
    """

    steps: int = 100
    restarts: int = 1
    rivals: int = 3
    queries: int = 1000
    draws: int = 8
    extra: Mapping[str, Attack] = field(default_factory=dict)
    decisions_only: bool = False
    long_run: int = 10

    def __post_init__(self) -> None:
        for name in (*COUNTS, LONG_RUN):
            given, lowest = getattr(self, name), int(name in ("steps", "draws"))
            if not isinstance(given, int) or given < lowest:
                raise AsvadvError(f"{name} must be a whole number of {lowest} or more, not {given}")
        taken = re.compile(f"{CLEAN}|{WORST_CASE}|pgd|{ONE_STEP}|{BLACK_BOX}|apgd_.*")
        extra = {
            "own_" * bool(taken.fullmatch(name) or name in ADDED_ATTACKS) + name: attack
            for name, attack in self.extra.items()
        }
        object.__setattr__(self, "extra", extra)

    def names(self, system: System, traits: Traits, norm: str = "linf") -> list[str]:
        """The attacks, in the order in which they run."""
        return list(dict.fromkeys(name for name, _ in self._attacks(system, traits, norm)))

    def run(
        self,
        system: System,
        examples: ExampleSet,
        chosen: Sequence[Example],
        threats: Sequence[ThreatModel],
        traits: Traits | None = None,
    ) -> Iterator[tuple[Outcome, Inputs]]:
        """Each example's worst outcome and inputs at each budget, from the smallest up."""
        for singles in _alike(examples.single(system, each) for each in chosen):
            traits = traits or Traits.probe(system, examples, chosen)
            batch = [self._follow(system, single) for single in singles]
            alone = torch.cat([each.clean_outputs for each in batch])
            joined = Batch.join(singles)
            together = len(batch) == 1 or judging.batch_outputs(system, joined, alone) is not None
            for threat in sorted(threats, key=lambda threat: threat.eps):
                for part in [batch] if together else [[each] for each in batch]:
                    with blamed_on(f"the model fails on '{part[0].key}'"):
                        self._attack(system, traits, part, threat)
                yield from (each.result(threat, self.steps) for each in batch)

    def _follow(self, system: System, single: Batch) -> Worst:
        return Worst(system, single)

    def _attack(
        self, system: System, traits: Traits, batch: Sequence[Worst], threat: ThreatModel
    ) -> None:
        """Where scores matter, the first attack also takes the examples that have fallen."""
        unscored = {each.key for each in batch if self._scores_matter(system)}
        targets: dict[Worst, list[int]] = {}
        numbers = count()
        for each in batch:
            each.fault = each.fault or evasion.gradient_fault(system, each.single, threat)
        for name, attack in self._attacks(system, traits, threat.norm or "linf"):
            draw = name if name in ADDED_ATTACKS else str(next(numbers))
            able = [each for each in batch if each.suits(attack)]
            able = [each for each in able if name != _NEAR_MISS or each.is_near_miss]
            chosen = [each for each in able if each.is_open or each.key in unscored]
            unscored -= {each.key for each in chosen if each.fault != ZERO}
            if not chosen:
                continue
            joined = Batch.join([each.single for each in chosen])
            # The recipes' own PGD starts from the plain seed, so this one repeats it.
            seed = joined.seed or 0
            joined = replace(joined, seed=seed if name == "pgd" else seed_for(seed, draw))
            seen: Any = system.for_attack(joined) if self._sees_logits(name) else (system, joined)
            if name == _TARGETED:
                for each in (each for each in chosen if each not in targets):
                    targets[each] = evasion.nearest_classes(system, each.single, threat)
                seen = evasion.two_classes(system, joined, [targets[e].pop(0) for e in chosen])
            torch.manual_seed((joined.seeds or [0])[0])
            gradient = own_gradient if name == _OWN_GRADIENT else system.while_attacked
            with warnings.catch_warnings(record=True) as caught, system.attacked_within(gradient):
                warnings.filterwarnings("always", "the gradient", RuntimeWarning)
                sent = self._within(threat, chosen).send(seen[0], attack, seen[1])
            for row, each in enumerate(chosen):
                each.tried.append(name)
                each.offer({key: values[row, None].clone() for key, values in sent.items()}, name)
                if any(warning.category is NonFiniteGradientWarning for warning in caught):
                    each.fault = each.fault or NOT_FINITE

    def _within(self, threat: ThreatModel, chosen: Sequence[Any]) -> ThreatModel:
        return threat

    def _sees_logits(self, name: str) -> bool:
        """Such an attack knows nothing of decision stages."""
        return name in self.extra

    def _scores_matter(self, system: System) -> bool:
        return system.binary and not system.stages and not self.decisions_only

    def _attacks(self, system: System, traits: Traits, norm: str) -> Iterator[tuple[str, Attack]]:
        """In order; the threat model gives each its budget."""
        draws, stop = self.draws if traits.random else 1, not self._scores_matter(system)

        def options(**loss: Any) -> dict[str, Any]:
            objective = EvasionLoss(system, traits.scale, **loss)
            return {"objective": objective, "draws": draws, "stop_when_fooled": stop}

        joint, entropy = options(penalty=_DETECTION_PENALTIES[0]), options(cross_entropy=True)
        if traits.classes > 2:  # with two, cross-entropy has the margin's direction
            yield "apgd_ce", APGD(0, self.steps, **entropy)
        yield "apgd_margin", APGD(0, self.steps, **options())
        for penalty in _DETECTION_PENALTIES if system.stages else ():
            yield "apgd_joint", APGD(0, self.steps, **options(penalty=penalty))
        main, soft_log = joint if system.stages else entropy, _SOFT_LOG[norm] * traits.takes_logs
        yield "adam_short", AdamPGD(0, self.steps, soft_log=soft_log, **main)
        if traits.takes_logs:
            step = max(_SOFT_RELATIVE_STEP, 4 / self.steps)
            yield (
                "apgd_soft_log",
                APGD(0, self.steps, relative_step=step, soft_log=soft_log, **joint),
            )
        if traits.takes_logs and self.long_run:
            yield from self._long_runs(system, traits, norm, main, joint)
        if traits.two_gradients:
            yield _OWN_GRADIENT, APGD(0, self.steps, **joint)
        for _ in range(min(self.rivals, traits.classes - 1) if traits.classes > 2 else 0):
            yield _TARGETED, APGD(0, self.steps, **joint)
        for _ in range(self.restarts):
            yield "apgd_restart", APGD(0, self.steps, random_start=True, **joint)
        step = max(_PGD_RELATIVE_STEP, min(1.0, 2.5 / self.steps))
        yield "pgd", PGD(0, self.steps, relative_step=step, **main)
        yield ONE_STEP, FGSM(0, **entropy)
        if self.queries >= draws:
            yield BLACK_BOX, BurstSearch(0, self.queries // draws, **joint)
        yield from self.extra.items()

    def _long_runs(
        self, system: System, traits: Traits, norm: str, main: dict[str, Any], joint: dict[str, Any]
    ) -> Iterator[tuple[str, Attack]]:
        steps, adam = self.long_run * self.steps, partial(AdamPGD, 0, soft_log=_SOFT_LOG[norm])
        yield "adam_long", adam(steps, **main)
        if norm != "linf":  # the rest cost much, and are known to win only in L-inf
            return
        if traits.classes > 2:
            yield "adam_long_margin", adam(steps, **joint)
        yield "adam_long_whitened", adam(steps, whitened=True, **main)
        if not system.stages:  # with stages, no one margin says what is near
            steps *= _NEAR_MISS_LENGTH
            step = max(_NEAR_MISS_RELATIVE_STEP, 6 / steps)
            yield _NEAR_MISS, adam(steps, relative_step=step, **main)


def named_attacks(given: Any) -> dict[str, Attack]:
    """By name, from a mapping or a list. Each is an attack, or text for ``plugins.build``."""
    is_named, found = isinstance(given, Mapping), {}
    for key, each in given.items() if is_named else enumerate(listed(given)):
        name, attack = plugins.build("attacks", each)
        name = str(key) if is_named else name if isinstance(each, str) else name.lower()
        if not isinstance(attack, Attack) or isinstance(attack, type) or name in found:
            raise AsvadvError(
                f"'{name}' must be one attack: an object, such as PGD(0), that can be called with "
                "(model, inputs, labels) and has a method replace(eps=, norm=, bounds=)"
            )
        found[name] = attack
    return found


def _alike(singles: Iterable[Batch]) -> Iterator[list[Batch]]:
    """Neighbours of one shape go together, so that nothing is ever padded."""
    batch: list[Batch] = []
    for single in singles:
        values = list(single.inputs.values())
        limit = _MAX_VALUES_ON_CPU if values[0].device.type == "cpu" else _MAX_VALUES
        is_full = (len(batch) + 1) * max(each.numel() for each in values) > limit
        shapes = [each.shape for each in batch[0].inputs.values()] if batch else []
        if batch and (is_full or shapes != [each.shape for each in values]):
            yield batch
            batch = []
        batch.append(single)
    if batch:
        yield batch
