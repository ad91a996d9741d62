"""The one evaluation: attacks within threat models, judged on systems, as outcomes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.attacks import APGD, Attack
from asvadv.attacks.freeze import frozen
from asvadv.corpora.sampling import seed_for
from asvadv.errors import AsvadvError
from asvadv.evaluation import judging
from asvadv.evaluation.examples import ExampleSet, Groups
from asvadv.evaluation.outcomes import Outcome, Setting, worst_case
from asvadv.evaluation.suite import Suite
from asvadv.evaluation.suite.traits import Traits
from asvadv.evaluation.system import System
from asvadv.threats import Batch, Example, ThreatModel
from asvadv.threats._universal import Universal
from asvadv.threats.base import Model, labels_for, runs_the_loop
from asvadv.threats.batch import Inputs
from asvadv.threats.frames import delivered
from asvadv.user_code import blamed_on

# Gets each attacked example's outcome on a run's first system, and the modalities that were sent.
Keep = Callable[[Outcome, Inputs], None]


@dataclass
class Run:
    """An attack, or the suite, within each of ``threats``, and the ``systems`` that it is tried on.

    The attacker differentiates the ``surrogate``: by default the first system, which is an adaptive
    attack. ``names`` are those of the rows, for each number of steps that is read off the attack's
    trajectory. With no attack, a run gives the clean outcomes.
    """

    systems: Sequence[System]
    attack: Attack | Suite | None = None
    threats: Sequence[ThreatModel] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    surrogate: System | None = None
    details: tuple[tuple[str, Any], ...] = ()
    # Take every step, also for an example that has fallen.
    in_full: bool = False
    # Try a change to the video also held over the frames that the surrogate does not see.
    also_held: bool = False
    # For the suite: leave out what earlier runs have fooled; and what is known of the system.
    survivors_only: bool = False
    traits: Traits | None = None

    def __post_init__(self) -> None:
        extra = self.attack.extra.values() if isinstance(self.attack, Suite) else ()
        if not self.source.binary and any(getattr(a, "targeted", 0) for a in (self.attack, *extra)):
            raise AsvadvError("an attack is targeted, but accuracy needs untargeted ones")

    @property
    def source(self) -> System:
        return self.surrogate or self.systems[0]

    def fit(
        self, dev: Callable[[], ExampleSet], tested: Sequence[Example], progress: Any = None
    ) -> "Run":
        """Fit those threat models that learn from development data, for the ``tested`` examples.

        ``progress`` is an audit's.
        """
        source, self.threats = self.source, list(self.threats)
        for number, threat in enumerate(self.threats):
            if isinstance(threat, Universal):
                self.threats[number] = threat = threat.facing(tested, source.binary)
            if threat.needs_fitting:
                self.threats[number] = self._fitted(deepcopy(threat), dev(), progress)
        return self

    def _fitted(self, threat: ThreatModel, dev: ExampleSet, progress: Any) -> ThreatModel:
        attack = APGD(0, self.attack.steps) if isinstance(self.attack, Suite) else self.attack
        source, chosen, part, passes = self.source, dev.examples, None, 0
        if isinstance(threat, Universal):
            chosen = [each for group in threat.groups(chosen).values() for each in group]
            part, passes = threat.aims_at, threat.epochs * len(chosen)
        with frozen(source):
            seen = [source.for_attack(dev.single(source, e), part) for e in dict.fromkeys(chosen)]

        def model(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
            if progress and passes and torch.is_grad_enabled():
                progress.step()
            return seen[0][0](inputs, *([] if lengths is None else [lengths]))

        torch.manual_seed(dev.seed)
        stage = progress.stage("fitting", passes) if progress else nullcontext()
        with stage, frozen(source), blamed_on(f"the threat model '{threat.name}' fails"):
            threat.fit(model, threat.budgeted(attack, seen[0][1]), [batch for _, batch in seen])
        return threat


def evaluate(
    runs: Sequence[Run], examples: ExampleSet, groups: Groups, keep: Keep | None = None
) -> list[Outcome]:
    """The outcomes of every run on the examples of ``groups``. The suite comes last."""
    listed, outcomes = [run for run in runs if not isinstance(run.attack, Suite)], []
    systems = {system: None for run in runs for system in (*run.systems, run.source)}
    with frozen(nn.ModuleList(systems)), torch.no_grad():
        for group in groups if listed else ():
            outcomes += _evaluate_batch(listed, examples, examples.load(group), keep)
        for run in runs:
            if isinstance(suite := run.attack, Suite):
                own = (o for o in outcomes if o.setting.defense == run.source.defense_name)
                worst = worst_case(own, [run.threats[0].eps]) if run.survivors_only else []
                fallen = {each.key for each in worst if each.fooled}
                left = [each for group in groups for each in group if each.key not in fallen]
                for outcome, sent in suite.run(run.source, examples, left, run.threats, run.traits):
                    outcomes.append(outcome)
                    if keep:
                        keep(outcome, sent)
    return outcomes


def _evaluate_batch(
    runs: Sequence[Run], examples: ExampleSet, batch: Batch, keep: Keep | None
) -> list[Outcome]:
    if examples.one_stream:
        torch.manual_seed(seed_for(examples.seed, batch.examples[0].utterance))
        batch = replace(batch, seed=None)
    views = {system: examples.seen_by(system, batch) for run in runs for system in run.systems}
    clean, outputs, outcomes = {}, {}, []
    for system, view in views.items():
        clean[system], outputs[system] = judging.judge_clean(system, view)
        if outputs[system] is None:
            return [o for one in batch.split() for o in _evaluate_batch(runs, examples, one, keep)]
    for run in runs:
        if run.attack is None:
            outcomes += [outcome for system in run.systems for outcome in clean[system]]
            continue
        aimed = examples.seen_by(run.source, batch, attacking=True).with_inputs({})
        for setting, sent, fooled in _attacks(run, aimed, outputs.get(run.source)):
            first = len(outcomes)
            for system, name, inputs in _versions(run, setting.attack, batch, sent):
                found = judging.judge_attacked(system, views[system], inputs, clean[system], fooled)
                own = setting._replace(system=system.name, defense=system.defense_name, attack=name)
                outcomes += judging.measured(found, own, aimed.inputs, sent)
            if keep:
                for row, single in enumerate(aimed.with_inputs(sent).split()):
                    keep(outcomes[first + row], {name: single.inputs[name] for name in sent})
    return outcomes


def _attacks(
    run: Run, batch: Batch, clean_outputs: Tensor | None
) -> Iterator[tuple[Setting, Inputs, Tensor | None]]:
    """What is sent at each budget and step count; and who is fooled, where the attack saw it."""
    attack: Any = run.attack
    method = "targeted " * getattr(attack, "targeted", False) + type(attack).__name__
    system, (model, batch) = run.source, run.source.for_attack(batch)
    # Where only the decision counts, an example may leave the batch as soon as it has fallen, and
    # the loop's own verdict is that of the system.
    is_judge = [system] == list(run.systems) and system.channel is None
    is_judge &= not (system.binary or system.stages or run.in_full)
    for threat in run.threats:
        if batch.seed is not None:
            torch.manual_seed(seed_for(batch.seed, batch.examples[0].utterance))
        is_plain = runs_the_loop(attack) and type(threat) is ThreatModel
        found: dict[int, tuple[Inputs, Tensor | None]] = {}
        with blamed_on(f"the attack fails on '{batch.examples[0].key}'"):
            if is_plain and (is_judge or len(run.names) > 1):
                traced = threat.budgeted(attack, batch).replace(stop_when_fooled=is_judge)
                seen = _knowing(model, batch, clean_outputs) if is_judge else model
                call = seen, batch.inputs, labels_for(attack, batch), batch.lengths
                for steps, end in traced.trace(*call, at=[*run.names], seeds=batch.seeds).items():
                    sent = {name: end.adversarial[name] for name in threat.modalities}
                    found[steps] = sent, end.fooled if is_judge else None
            for steps in (steps for steps in run.names if steps not in found):
                shorter = attack.replace(steps=steps) if len(run.names) > 1 else attack
                found[steps] = threat.send(model, shorter, batch), None
        for steps, made in found.items():
            setting = judging.setting_of(system, threat, run.names[steps])
            yield setting._replace(steps=steps, method=method, details=run.details), *made


def _knowing(model: Model, batch: Batch, outputs: Any) -> Model:
    """The model, spared the clean pass with which every attack begins."""

    def call(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        wavs = inputs["audio"]
        is_clean = not wavs.requires_grad and torch.equal(wavs, batch.inputs["audio"])
        return outputs if is_clean else model(inputs, lengths)

    return call


def _versions(run: Run, name: str, batch: Batch, sent: Inputs) -> Iterator[Any]:
    for system in run.systems:
        rates = run.source.frame_rate, system.frame_rate
        yield system, name, delivered(batch.inputs, sent, *rates)
        if run.also_held and "video" in sent and (rates[1] or 0) > (rates[0] or 0):
            yield system, f"{name}_held", delivered(batch.inputs, sent, *rates, held=True)
