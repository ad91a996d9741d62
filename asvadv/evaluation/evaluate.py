"""The one evaluation: attacks within threat models, judged on systems, as outcomes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.attacks import Attack, GradientAttack
from asvadv.attacks.freeze import frozen
from asvadv.corpora.sampling import seed_for
from asvadv.errors import AsvadvError
from asvadv.evaluation.examples import ExampleSet, Groups
from asvadv.evaluation.judging import batch_outputs, judge, respond, setting_of, with_sizes
from asvadv.evaluation.outcomes import Outcome, worst_case
from asvadv.evaluation.suite import Suite, Traits
from asvadv.evaluation.system import System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.base import Model, labels_for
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

    def fit(self, dev: Callable[[], ExampleSet]) -> "Run":
        """Fit those threat models that learn from development data."""
        for threat in self.threats:
            if self.attack and type(threat).fit is not ThreatModel.fit:
                attack = self.attack.plain() if isinstance(self.attack, Suite) else self.attack
                examples, source = dev(), self.source
                seen = [source.for_attack(examples.single(source, e)) for e in examples.examples]
                torch.manual_seed(examples.seed)
                with frozen(source), blamed_on(f"the threat model '{threat.name}' fails"):
                    threat.fit(seen[0][0], attack, [batch for _, batch in seen])
        return self


def evaluate(
    runs: Sequence[Run], examples: ExampleSet, groups: Groups, keep: Keep | None = None
) -> list[Outcome]:
    """The outcomes of every run on the examples of ``groups``. The suite comes last."""
    suites = [(run, run.attack) for run in runs if isinstance(run.attack, Suite)]
    listed = [run for run in runs if not isinstance(run.attack, Suite)]
    outcomes: list[Outcome] = []
    systems = {system: None for run in runs for system in (*run.systems, run.source)}
    with frozen(nn.ModuleList(systems)), torch.no_grad():
        for group in groups if listed else ():
            outcomes += _evaluate_batch(listed, examples, examples.load(group), keep)
        for run, suite in suites:
            family, fallen = (run.source.name, run.source.defense_name), set()
            if run.survivors_only:
                worst = worst_case(outcomes, [min(threat.eps for threat in run.threats)])
                fallen = {
                    o.key
                    for o in worst
                    if o.fooled and (o.setting.system, o.setting.defense) == family
                }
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
    clean, outputs, is_shared = {}, {}, len(batch.inputs["audio"]) == 1
    for system, view in views.items():
        singles = [view] if is_shared else view.split()
        responses = [respond(system, each, each.examples[0].utterance) for each in singles]
        alone = torch.cat([response.outputs for response in responses])
        pairs = zip(singles, responses, strict=True)
        clean[system] = [outcome for pair in pairs for outcome in judge(system, *pair)]
        outputs[system] = alone if is_shared else batch_outputs(system, view, alone)
        if outputs[system] is None:
            return [
                o for each in batch.split() for o in _evaluate_batch(runs, examples, each, keep)
            ]
    outcomes = []
    for run in runs:
        if run.attack is None:
            outcomes += [outcome for system in run.systems for outcome in clean[system]]
            continue
        aimed = examples.seen_by(run.source, batch, attacking=True).with_inputs({})
        for threat in run.threats:
            for steps, sent, fooled in _perturbed(run, threat, aimed, outputs.get(run.source)):
                for system in run.systems:
                    for suffix, inputs in _versions(run, system, batch, sent):
                        if fooled is None:
                            attacked = views[system].with_inputs(inputs)
                            found = judge(
                                system, attacked, respond(system, attacked), clean[system]
                            )
                        else:
                            found = list(map(_trusted, clean[system], fooled.tolist()))
                        found = _named(found, system, run, threat, steps, suffix)
                        outcomes += (found := with_sizes(found, aimed.inputs, sent))
                        if keep and system is run.systems[0] and not suffix:
                            for outcome, each in zip(
                                found, aimed.with_inputs(sent).split(), strict=True
                            ):
                                keep(outcome, {name: each.inputs[name] for name in sent})
    return outcomes


def _perturbed(
    run: Run, threat: ThreatModel, batch: Batch, clean_outputs: Tensor | None
) -> Iterator[tuple[int, Inputs, Tensor | None]]:
    """What is sent after each number of steps; and who is fooled, where the attack saw it."""
    attack: Any = run.attack
    system, (model, batch) = run.source, run.source.for_attack(batch)
    if batch.seed is not None:
        torch.manual_seed(seed_for(batch.seed, batch.examples[0].utterance))
    with blamed_on(f"the attack fails on '{batch.examples[0].key}'"):
        if not isinstance(attack, GradientAttack) or type(threat) is not ThreatModel:
            for steps in run.names:
                shorter = attack.replace(steps=steps) if len(run.names) > 1 else attack
                yield steps, threat.perturb(model, shorter, batch), None
            return
        # Where only the decision counts, an example may leave the batch as soon as it has fallen,
        # and the loop's own verdict is that of the system.
        is_judge = [system] == list(run.systems) and system.channel is None
        is_judge &= not (system.binary or system.stages or run.in_full)
        if not is_judge and len(run.names) == 1:
            yield attack.steps, threat.perturb(model, attack, batch), None
            return
        if is_judge and clean_outputs is not None:
            attack, model = (
                attack.replace(stop_when_fooled=True),
                _knowing(model, batch, clean_outputs),
            )
        call = model, batch.inputs, labels_for(attack, batch), batch.lengths
        results = threat.budgeted(attack, batch).trace(*call, at=list(run.names), seeds=batch.seeds)
        for steps, result in results.items():
            sent = {name: result.adversarial[name] for name in threat.modalities}
            yield steps, sent, result.fooled if is_judge else None


def _knowing(model: Model, batch: Batch, outputs: Tensor) -> Model:
    """The model, spared the clean pass with which every attack begins."""

    def call(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        wavs = inputs["audio"]
        is_clean = not wavs.requires_grad and torch.equal(wavs, batch.inputs["audio"])
        return outputs if is_clean else model(inputs, lengths)

    return call


def _versions(run: Run, system: System, batch: Batch, sent: Inputs) -> Iterator[tuple[str, Inputs]]:
    rates = run.source.frame_rate, system.frame_rate
    yield "", delivered(batch.inputs, sent, *rates)
    if run.also_held and "video" in sent and (rates[1] or 0) > (rates[0] or 0):
        yield "_held", delivered(batch.inputs, sent, *rates, held=True)


def _trusted(clean: Outcome, fooled: bool) -> Outcome:
    correct = clean.correct and not fooled
    return clean._replace(correct=correct, fooled=not correct, answer=None, score=None)


def _named(
    found: Sequence[Outcome], system: System, run: Run, threat: ThreatModel, steps: int, suffix: str
) -> list[Outcome]:
    method = "targeted " * getattr(run.attack, "targeted", False) + type(run.attack).__name__
    setting = setting_of(system, threat, run.names[steps] + suffix)._replace(
        steps=steps, method=method, details=run.details
    )
    budgets = threat.eps if isinstance(threat.eps, tuple) else [threat.eps] * len(found)
    return [
        o._replace(setting=setting._replace(eps=e)) for o, e in zip(found, budgets, strict=True)
    ]
