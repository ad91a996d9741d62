"""The attacks of an audit, each on the samples that are still standing."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from asvadv.attacks import APGD, FGSM, PGD, BurstSearch, Goal, GradientAttack
from asvadv.attacks.freeze import frozen
from asvadv.corpora.sampling import seed_for
from asvadv.errors import AsvadvError
from asvadv.evaluation.targets import Escape, Inputs, Sample, Target, finite
from asvadv.user_code import blamed_on, input_gradients

ONE_STEP, BLACK_BOX = "fgsm", "black_box"
# What can be wrong with a sample's gradient.
MISSING, ZERO, NOT_FINITE = "missing", "zero", "not finite"

_TARGETED = "apgd_targeted"
_GATE_WEIGHTS = (0.2, 1.0, 0.03)
_MOST_RANKED_RIVALS = 50
_PGD_RELATIVE_STEP = 0.2
_RIVAL = "rival"


class Limit(NamedTuple):
    """A budget in L-inf; or, if ``relative``, in L2 as a share of the clean input's norm."""

    eps: float
    relative: bool = False
    modalities: tuple[str, ...] = ("audio",)

    def of(self, clean: Tensor) -> Any:
        return self.eps * clean.flatten(1).norm(dim=1).cpu() if self.relative else self.eps


@dataclass
class Standing:
    """A sample, and the worst that has been done to it so far."""

    sample: Sample
    inputs: Inputs
    clean: Tensor
    outputs: Tensor
    fooled: bool
    fell_to: str | None = None
    fault: str | None = None

    @classmethod
    def of(cls, target: Target, sample: Sample) -> "Standing":
        with frozen(target.model):
            clean = finite(target.outputs(sample.key, sample.inputs), sample.key)
        return cls(sample, sample.inputs, clean, clean, _judged(target, sample, clean)[0])

    def can_follow(self, attack: GradientAttack) -> bool:
        """A random start may leave a plateau."""
        blind = self.fault == MISSING or (self.fault == ZERO and not attack.random_start)
        return isinstance(attack, BurstSearch) or not blind

    def offer(self, target: Target, inputs: Inputs, attack: str) -> None:
        """Judge a candidate alone, as a file of it would be judged, and keep it if it is worse."""
        outputs = target.outputs(self.sample.key, inputs)
        fooled, lead = _judged(target, self.sample, outputs)
        usable = fooled or (not target.gates and bool(outputs.isfinite().all()))
        if usable and (fooled, lead) > _judged(target, self.sample, self.outputs):
            self.fell_to = attack if fooled and not self.fooled else self.fell_to
            self.inputs, self.outputs, self.fooled = inputs, outputs, fooled


@dataclass(frozen=True)
class Ensemble:
    """How hard to try: the steps of each gradient attack, and the black box's queries.

    ``rivals`` counts targeted runs, and ``draws`` the passes in each step of a random model.
    """

    steps: int = 100
    restarts: int = 1
    rivals: int = 3
    queries: int = 1000
    draws: int = 8

    def __post_init__(self) -> None:
        for name, count in vars(self).items():
            least = 1 if name in ("steps", "draws") else 0
            if not isinstance(count, int) or count < least:
                raise AsvadvError(f"{name} must be a whole number of {least} or more, not {count}")

    def names(self, target: Target, classes: int) -> list[str]:
        """The attacks, in the order in which they run."""
        return list(dict.fromkeys(name for name, _ in self._attacks(target, classes)))

    def attack(self, target: Target, batch: Sequence[Standing], limit: Limit) -> None:
        """Run every attack on a batch whose inputs have one shape.

        Where scores matter, the first attack takes the samples that have fallen too.
        """
        classes = target.logits(batch[0].clean).shape[1]
        rivals: dict[str, list[int]] = {}
        unscored = {each.sample.key for each in batch if target.scored}
        with frozen(target.model), blamed_on(f"the model fails on '{batch[0].sample.key}'"):
            for each in batch:
                each.fault = each.fault or _gradient_fault(target, each.sample, limit)
            for number, (name, attack) in enumerate(self._attacks(target, classes)):
                able = [each for each in batch if each.can_follow(attack)]
                chosen = [each for each in able if not each.fooled or each.sample.key in unscored]
                unscored -= {each.sample.key for each in chosen if each.fault != ZERO}
                aims = None
                if name == _TARGETED:
                    for each in (each for each in chosen if each.sample.key not in rivals):
                        rivals[each.sample.key] = _nearest_rivals(target, each.sample, limit)
                    aims = [rivals[each.sample.key].pop(0) for each in chosen]
                if chosen:
                    # The recipes' own PGD starts from the plain seed, so this one repeats it.
                    seed = target.seed if name == "pgd" else seed_for(target.seed, str(number))
                    _run(target, chosen, limit, name, attack, aims, seed)

    def _attacks(self, target: Target, classes: int) -> Iterator[tuple[str, GradientAttack]]:
        """In order; ``_run`` gives each its budget."""
        draws = self.draws if target.random else 1
        joint = Escape(target, _GATE_WEIGHTS[0])

        def options(objective: Escape) -> dict[str, Any]:
            return {"objective": objective, "draws": draws, "stop_when_fooled": not target.scored}

        entropy = options(Escape(target, cross_entropy=True))
        if classes > 2:  # with two, cross-entropy has the margin's direction
            yield "apgd_ce", APGD(0, self.steps, **entropy)
        yield "apgd_margin", APGD(0, self.steps, **options(Escape(target)))
        for weight in _GATE_WEIGHTS if target.gates else ():
            yield "apgd_joint", APGD(0, self.steps, **options(Escape(target, weight)))
        for _ in range(min(self.rivals, classes - 1) if classes > 2 else 0):
            yield _TARGETED, APGD(0, self.steps, **options(joint))
        for _ in range(self.restarts):
            yield "apgd_restart", APGD(0, self.steps, random_start=True, **options(joint))
        step = max(_PGD_RELATIVE_STEP, min(1.0, 2.5 / self.steps))
        fixed = options(joint) if target.gates else entropy
        yield "pgd", PGD(0, self.steps, relative_step=step, **fixed)
        yield ONE_STEP, FGSM(0, **entropy)
        if self.queries >= draws:
            yield BLACK_BOX, BurstSearch(0, self.queries // draws, **options(joint))


def _judged(target: Target, sample: Sample, outputs: Tensor) -> tuple[bool, float]:
    objective, goal = Escape(target), Goal(torch.tensor([sample.label], device=outputs.device))
    return bool(objective.fooled(outputs, goal)), float(objective(outputs, goal))


def _run(
    target: Target,
    chosen: Sequence[Standing],
    limit: Limit,
    name: str,
    attack: GradientAttack,
    aims: Sequence[int] | None,
    seed: int,
) -> None:
    samples = [each.sample for each in chosen]
    inputs = {key: torch.cat([s.inputs[key] for s in samples]) for key in samples[0].inputs}
    labels = torch.tensor([sample.label for sample in samples], device=chosen[0].clean.device)
    attack = attack.replace(
        eps={key: limit.of(inputs[key]) for key in limit.modalities},
        norm="l2" if limit.relative else "linf",
        bounds={key: target.bounds[key] for key in limit.modalities if key in target.bounds},
    )
    model, duels = target.model, {}
    if aims is not None:
        model, duels = _Duel(target), {_RIVAL: torch.stack([labels, labels.new_tensor(aims)], 1)}
    seeds = [seed_for(seed, sample.key) for sample in samples]
    torch.manual_seed(seeds[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "the gradient", RuntimeWarning)
        found = attack.run(model, inputs | duels, labels, seeds=seeds).adversarial
    for row, each in enumerate(chosen):
        each.offer(target, {key: found[key][row, None].clone() for key in inputs}, name)
        if any("is not finite" in str(warning.message) for warning in caught):
            each.fault = each.fault or NOT_FINITE


class _Duel(nn.Module):
    """The model with no classes but the true one and one rival."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.model, self.target = target.model, target

    def forward(self, inputs: Inputs) -> Tensor:
        outputs = self.model({key: value for key, value in inputs.items() if key != _RIVAL})
        hidden = torch.zeros_like(outputs, dtype=torch.bool)
        self.target.logits(hidden).fill_(True)
        return outputs.masked_fill(hidden.scatter(1, inputs[_RIVAL], False), -torch.inf)


def _with_leaves(inputs: Inputs, limit: Limit) -> tuple[Inputs, list[Tensor]]:
    leaves = {key: inputs[key].detach().requires_grad_() for key in limit.modalities}
    return {**inputs, **leaves}, list(leaves.values())


def _gradient_fault(target: Target, sample: Sample, limit: Limit) -> str | None:
    def lead(*leaves: Tensor) -> Tensor:
        outputs = target.model(
            {**sample.inputs, **dict(zip(limit.modalities, leaves, strict=True))}
        )
        return Escape(target)(outputs, Goal(torch.tensor([sample.label], device=outputs.device)))

    gradients = input_gradients(lead, [sample.inputs[name] for name in limit.modalities])
    found = [gradient for gradient in gradients if gradient is not None]
    if len(found) < len(gradients):
        return MISSING
    if not all(gradient.isfinite().all() for gradient in found):
        return NOT_FINITE
    return None if any(gradient.any() for gradient in found) else ZERO


@torch.enable_grad()
def _nearest_rivals(target: Target, sample: Sample, limit: Limit) -> list[int]:
    """The other classes by the budget that would reach each, were the model linear."""
    inputs, leaves = _with_leaves(sample.inputs, limit)
    logits = target.logits(target.model(inputs))[0]
    by_logit = [n for n in logits.argsort(descending=True).tolist() if n != sample.label]

    def distance(rival: int) -> float:
        gap = logits[sample.label] - logits[rival]
        found = torch.autograd.grad(gap, leaves, retain_graph=True)
        slope = sum(each.nan_to_num(0, 0, 0).norm(2 if limit.relative else 1) for each in found)
        return float((gap.detach() / slope).nan_to_num(torch.inf))

    return sorted(by_logit[:_MOST_RANKED_RIVALS], key=distance) + by_logit[_MOST_RANKED_RIVALS:]
