"""Which examples meet which of the suite's attacks, at which budget, and in which batch."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from asvadv.attacks import Attack
from asvadv.attacks.hidden_gradients import own_gradient
from asvadv.attacks.passes import NonFiniteGradientWarning
from asvadv.corpora.sampling import seed_for
from asvadv.evaluation import evasion
from asvadv.evaluation.batching import shapes_of
from asvadv.evaluation.evasion import NOT_FINITE, ZERO
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite import lineup
from asvadv.evaluation.suite.lineup import Entry, Lineup
from asvadv.evaluation.suite.traits import Traits
from asvadv.evaluation.suite.worst import Ladder, Worst, results
from asvadv.evaluation.system import System
from asvadv.threats import Batch, Example, ThreatModel
from asvadv.threats.batch import Inputs
from asvadv.user_code import blamed_on

# From a batch to the model that an attack sees, and the batch as that model takes it.
View = Callable[[Batch], tuple[Any, Batch]]


@dataclass(frozen=True)
class Suite(Lineup):
    """The line-up, run on examples.

    With ``largest_first``, an example that survives a budget meets only the leading attacks at
    the smaller ones. With ``defers_black_box``, that attack takes only the examples whose gradient
    has a fault, and the caller sees to the others.
    """

    largest_first: bool = False
    defers_black_box: bool = False

    @property
    def takes_gradients(self) -> bool:
        """Whether the result rests on the model's gradients, which are then checked."""
        return True

    @property
    def pushes(self) -> bool:
        """Whether ``push`` can move a score any further."""
        return True

    def run(
        self,
        system: System,
        examples: ExampleSet,
        chosen: Sequence[Example],
        threats: Sequence[ThreatModel],
        traits: Traits | None = None,
    ) -> Iterator[tuple[Outcome, Inputs]]:
        """Each example's worst outcome and inputs at each budget."""
        if not chosen:
            return
        traits = traits or Traits.probe(system, examples, chosen)
        listed = (examples.single(system, each) for each in chosen)
        for singles in traits.batching.chunks(listed, shapes_of):
            pairs = zip(singles, traits.batching.verdicts(system, singles), strict=True)
            ladders = [self.ladder(system, *pair, threats) for pair in pairs]
            self.attack(traits, ladders)
            yield from results(ladders, self.steps)

    def ladder(
        self, system: System, single: Batch, clean: Outcome, threats: Sequence[ThreatModel]
    ) -> Ladder:
        rising = sorted(threats, key=lambda threat: threat.eps)
        return Ladder(self._follow(system, single, clean, threat) for threat in rising)

    def attack(self, traits: Traits, ladders: Sequence[Ladder]) -> None:
        """Bring every example to its worst. An attack that it has met already is left out."""
        rungs = range(len(ladders[0]))
        first_round = self.leading(ladders[0][0].system, traits) if self.largest_first else None
        for rung in rungs:
            self._attack_rung(traits, ladders, rung, first_round)
            for ladder in ladders:
                ladder.pass_up()
        for rung in reversed(rungs if self.largest_first else ()):
            left = [own for own in ladders if not any(each.is_open for each in own[rung + 1 :])]
            self._attack_rung(traits, left, rung, None)

    def push(
        self, traits: Traits, ladders: Sequence[Ladder], rung: int, goals: tuple[float, float]
    ) -> None:
        """Push the margins at one budget on to ``goals``, which has one for each class."""
        for each in (ladder[rung] for ladder in ladders):
            each.goal = goals[each.single.examples[0].label]
        names = [*self.leading(ladders[0][0].system, traits), *lineup.PUSHING_ATTACKS]
        if math.inf in goals:  # no attack would stop, so one must do
            names = [lineup.MARGIN, lineup.BLACK_BOX]
        self._attack_rung(traits, ladders, rung, names, goals)

    def _attack_rung(
        self,
        traits: Traits,
        ladders: Sequence[Ladder],
        rung: int,
        only: Collection[str] | None,
        goals: tuple[float, float] | None = None,
    ) -> None:
        """Where scores matter, the first attack also takes the examples that have fallen."""
        batch = [ladder[rung] for ladder in ladders]
        if not batch:
            return
        system, norm = batch[0].system, batch[0].threat.norm or "linf"
        unscored = {each for each in batch if self.scores_matter(system) and not each.tried}
        met = {each: set() if goals else set(each.tried) for each in batch}
        targets: dict[Worst, list[int]] = {}
        batching = None
        for entry in self.entries(system, traits, norm, goals):
            chosen = [e for e in batch if (e.is_open or e in unscored) and entry.name not in met[e]]
            if not chosen or (only is not None and entry.name not in only):
                continue
            attempt = partial(self._attempt, traits, entry, targets)
            if entry.name == lineup.OPENING:
                traits.batching.in_groups(chosen, _shapes, partial(_unless_it_fails, attempt))
                continue
            if batching is None:
                _inspect([own for own in ladders if own[rung] in chosen and self.takes_gradients])
                batching = traits.batching.verified(system, [each.single for each in chosen])
            chosen = [each for each in chosen if self._takes(entry, each)]
            unscored -= {each for each in chosen if each.fault != ZERO}
            batching.in_groups(chosen, _shapes, attempt)

    def _takes(self, entry: Entry, example: Worst) -> bool:
        if entry.name == lineup.BLACK_BOX and self.defers_black_box:
            return example.fault is not None
        if entry.name in lineup.ONE_OF_TWO and not example.clean.label:
            return False
        is_in_reach = entry.name != lineup.NEAR_MISS or example.is_near_miss
        return is_in_reach and example.suits(entry.attack)

    def _attempt(
        self,
        traits: Traits,
        entry: Entry,
        targets: dict[Worst, list[int]],
        group: Sequence[Worst],
        view: View | None = None,
    ) -> list[Outcome]:
        """One attack on one batch, and its own outcomes."""
        name, system = entry.name, group[0].system
        joined = Batch.join([each.single for each in group])
        # The recipes' own PGD starts from the plain seed, so this one repeats it.
        seed = joined.seed or 0
        joined = replace(joined, seed=seed if name == "pgd" else seed_for(seed, entry.draw))
        if name in lineup.ONE_OF_TWO:
            view = partial(system.for_attack, part=lineup.ONE_OF_TWO[name])
        view = view or (system.for_attack if self._sees_logits(name) else None)
        seen: Any = view(joined) if view else (system, joined)
        with blamed_on(f"the model fails on '{group[0].key}'"):
            if name == lineup.TARGETED:
                for each in (each for each in group if each not in targets):
                    targets[each] = evasion.nearest_classes(system, each.single, each.threat)
                seen = evasion.two_classes(system, joined, [targets[each][0] for each in group])
            if name == lineup.NEAR_MISS and type(threat := group[0].threat) is ThreatModel:
                best = Batch.join([each.single.with_inputs(each.sent) for each in group]).inputs
                start = {modality: best[modality] for modality in threat.modalities}
                entry = entry._replace(attack=entry.attack.replace(start=start))
            torch.manual_seed((joined.seeds or [0])[0])
            sent, is_finite = _sent(system, entry, self._within(group), *seen)
        singles = joined.with_inputs(sent).split()
        changed = [{key: one.inputs[key].clone() for key in sent} for one in singles]
        attacked = [e.single.with_inputs(own) for e, own in zip(group, changed, strict=True)]
        found = traits.batching.verdicts(system, attacked, [each.clean for each in group])
        for each, own, outcome in zip(group, changed, found, strict=True):
            each.tried.append(name)
            each.offer(own, outcome, name)
            each.fault = each.fault or (None if is_finite else NOT_FINITE)
            if name == lineup.TARGETED:
                del targets[each][0]
        return found

    def _follow(self, system: System, single: Batch, clean: Outcome, threat: ThreatModel) -> Worst:
        return Worst(system, single, clean, threat)

    def _within(self, group: Sequence[Any]) -> ThreatModel:
        return group[0].threat

    def _sees_logits(self, name: str) -> bool:
        """Such an attack knows nothing of decision stages."""
        return name in self.extra


def _shapes(example: Worst) -> Any:
    return shapes_of(example.single)


def _unless_it_fails(attempt: Any, group: Sequence[Worst]) -> None:
    """The opening spends no pass on checks. If it fails, the checks that follow say why."""
    try:
        attempt(group)
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception:  # a model may refuse a batch, or a gradient, in any way
        return


def _inspect(ladders: Sequence[Ladder]) -> None:
    """Look once at each example's gradient."""
    for ladder in (ladder for ladder in ladders if not ladder.is_inspected):
        first, ladder.is_inspected = ladder[0], True
        with blamed_on(f"the model fails on '{first.key}'"):
            fault = first.fault or evasion.gradient_fault(first.system, first.single, first.threat)
        for each in ladder:
            each.fault = each.fault or fault


def _sent(
    system: System, entry: Entry, threat: ThreatModel, model: Any, batch: Batch
) -> tuple[Inputs, bool]:
    """What the attack sends, and whether its gradients were finite."""
    gradient = own_gradient if entry.name == lineup.OWN_GRADIENT else system.while_attacked
    attack: Attack = entry.attack
    with warnings.catch_warnings(record=True) as caught, system.attacked_within(gradient):
        warnings.filterwarnings("always", "the gradient", RuntimeWarning)
        send = partial(threat.send, model, attack, batch)
        sent = system.compiled_for(send) if entry.compiled else send()
    overflows = any(warning.category is NonFiniteGradientWarning for warning in caught)
    # An overflow in half precision is no fault of the model's.
    return sent, not overflows or getattr(attack, "precision", "fp32") != "fp32"
