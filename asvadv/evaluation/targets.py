"""A system as the ensemble sees it: logits, and how far each of its gates is from refusing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from asvadv.attacks import CrossEntropy, Goal, Objective
from asvadv.attacks.freeze import frozen
from asvadv.attacks.victim import as_logits, length_argument
from asvadv.corpora.sampling import seed_for
from asvadv.defenses import Cascade
from asvadv.defenses.detector import l1_distance
from asvadv.errors import AsvadvError
from asvadv.models.clips import BOUNDS

Inputs = Mapping[str, Tensor]
# The input that a trial's enrolment embedding comes in.
ENROLMENT = "enrolment"

_TINY = 1e-30
PROBED_SAMPLES = 5
_LEAST_RANDOM_SHARE = 1e-3
# Where a gated attack stops pushing: its lead, in typical leads, and each gate's slack.
_ENOUGH_LEAD, _ENOUGH_SLACK = 0.25, 0.35


class Sample(NamedTuple):
    """One utterance or trial; its inputs are a batch of one."""

    key: str
    inputs: Inputs
    label: int


@dataclass(frozen=True)
class Target:
    """``model`` maps inputs by name to ``(batch, classes + gates)``. A slack below 0 refuses.

    ``accepts`` says that class 1 is acceptance, and class 0 refusal. If ``scored``, attacks push on
    past the decision, since an EER is wanted. ``scale`` is a typical lead of one logit over
    another.
    """

    model: nn.Module
    gates: int = 0
    accepts: bool = False
    scored: bool = False
    random: bool = False
    scale: float = 1.0
    seed: int = 0
    bounds: Mapping[str, Sequence[float]] = field(default_factory=lambda: BOUNDS)

    @torch.no_grad()
    def outputs(self, key: str, inputs: Inputs) -> Tensor:
        """The verdict on a batch of one. Its chance is the sample's own, which no attack sees."""
        torch.manual_seed(seed_for(self.seed, f"verdict {key}"))
        return self.model(inputs)

    def logits(self, outputs: Tensor) -> Tensor:
        return outputs[:, : outputs.shape[1] - self.gates]

    def passes(self, outputs: Tensor) -> Tensor:
        return (outputs[:, outputs.shape[1] - self.gates :] >= 0).all(1)

    @torch.no_grad()
    def probed(self, samples: Iterable[Sample]) -> "Target":
        """With ``scale`` and ``random`` as a few samples show them."""
        torch.manual_seed(self.seed)
        leads, spread = [], 0.0
        with frozen(self.model):
            for sample in islice(samples, PROBED_SAMPLES):
                draws = torch.cat([self.model(sample.inputs) for _ in range(3)])
                spread = max(spread, float((draws.amax(0) - draws.amin(0)).max()))
                leads.append(self.logits(draws)[0].topk(2).values.diff().abs())
            scale = float(torch.cat(leads).median()) or 1.0
            random = spread > _LEAST_RANDOM_SHARE * scale
        return replace(self, scale=scale, random=random)

    @torch.no_grad()
    def takes_together(self, samples: Sequence[Sample], alone: Tensor) -> bool:
        """Whether each row of the samples' batch is what that sample gives ``alone``."""
        inputs = {key: torch.cat([s.inputs[key] for s in samples]) for key in samples[0].inputs}
        try:
            with frozen(self.model):
                shift = (self.logits(self.model(inputs)) - self.logits(alone)).abs().max()
        except Exception:  # a model may refuse a batch in any way; alone, its errors are shown
            return False
        return self.random or bool(shift <= _LEAST_RANDOM_SHARE * self.scale)


@dataclass
class Escape(Objective):
    """A wrong answer that every gate passes: the best rival's lead, or cross-entropy.

    With a ``weight``, the lead counts only up to a point, less so much of what each gate lacks.
    """

    target: Target
    weight: float = 0.0
    cross_entropy: bool = False

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        classes, own = self.target.logits(logits), goal.labels[:, None]
        if self.cross_entropy:
            return CrossEntropy()(classes, goal)
        lead = classes.scatter(1, own, -torch.inf).amax(1) - classes.gather(1, own)[:, 0]
        if not (self.weight and self.target.gates):
            return lead
        lacking = (_ENOUGH_SLACK - logits[:, classes.shape[1] :]).relu().sum(1)
        return (lead / self.target.scale).clamp_max(_ENOUGH_LEAD) - self.weight * lacking

    def fooled(self, logits: Tensor, goal: Goal) -> Tensor:
        classes = self.target.logits(logits)
        wrong = (classes.argmax(1) != goal.labels) & ~classes.isnan().any(1)
        return wrong & self.target.passes(logits)


class Guarded(nn.Module):
    """A model of ``inputs["audio"]``, with a defence in front and a detector beside it, if any.

    With an enrolment among the inputs, the model gives embeddings and the score is their cosine.
    One score, or two logits, become ``(0, score - threshold)``. With a detector there is one
    gate: the log of ``most_distance`` over the distance.
    """

    def __init__(
        self, model: Any, defense: Any = None, detector: Any = None, threshold: float = 0.0
    ) -> None:
        super().__init__()
        self.model, self.defense, self.detector = model, defense, detector
        self.threshold = threshold
        self.most_distance = 0.0
        self.gives_probabilities = False
        self._length_argument = length_argument(model)

    def raw(self, wavs: Tensor) -> Any:
        """The model's own outputs. It gets a copy, which it may change in place."""
        wavs = wavs.clone() if self.defense is None else self.defense(wavs.clone())
        whole = {self._length_argument: wavs.new_ones(len(wavs))} if self._length_argument else {}
        outputs = self.model(wavs, **whole)
        # SpeechBrain's encode_batch answers on the model's device, wherever the input is.
        return outputs.to(wavs.device) if isinstance(outputs, Tensor) else outputs

    def logits(self, wavs: Tensor, enrolment: Tensor | None) -> Tensor:
        outputs = self.raw(wavs)
        if enrolment is not None:
            if len(outputs) != len(wavs):  # one row would be broadcast to all the trials
                raise AsvadvError(
                    f"the model gave {len(outputs)} embeddings for {len(wavs)} inputs"
                )
            outputs = torch.cosine_similarity(outputs.flatten(1), enrolment)
        logits = as_logits(outputs, len(wavs))
        if self.gives_probabilities:
            logits = logits.clamp_min(_TINY).log()
        if logits.shape[1] > 2:
            return logits
        return as_logits(logits[:, 1] - logits[:, 0] - self.threshold, len(wavs))

    def distance(self, inputs: Inputs, logits: Tensor) -> Tensor:
        """How far the detector's transform moves a trial's score, or else the posteriors."""
        both = logits, self.logits(self.detector(inputs["audio"].clone()), inputs.get(ENROLMENT))
        if ENROLMENT in inputs:
            return l1_distance(*both)
        precise = torch.float32 if logits.device.type == "mps" else torch.float64
        return l1_distance(*(each.to(precise).softmax(1) for each in both))

    def forward(self, inputs: Inputs) -> Tensor:
        logits = self.logits(inputs["audio"], inputs.get(ENROLMENT))
        if self.detector is None:
            return logits
        slack = _slack(self.distance(inputs, logits), self.most_distance)
        return torch.cat([logits, slack[:, None].to(logits.dtype)], 1)


class Cascaded(nn.Module):
    """A cascade's verifier, with its detector and its countermeasure as two gates."""

    def __init__(self, cascade: Cascade, frr: float | None = None) -> None:
        super().__init__()
        self.cascade = cascade
        self.thresholds = cascade.thresholds.at(frr)

    def forward(self, inputs: Inputs) -> Tensor:
        clip = {name: values for name, values in inputs.items() if name in BOUNDS}
        distance, odds, cosine = self.cascade(clip, inputs[ENROLMENT]).unbind(1)
        most, least, accepted = self.thresholds
        # The countermeasure refuses a score that equals its threshold.
        columns = 0 * cosine, cosine - accepted, _slack(distance, most), odds - least - _TINY
        return torch.stack(columns, 1).float()


def finite(outputs: Tensor, key: str) -> Tensor:
    """The outputs for a clean sample, if they can be judged."""
    if not outputs.isfinite().all():
        raise AsvadvError(f"the model's outputs for '{key}' are not finite")
    return outputs


def _slack(distance: Tensor, most: float) -> Tensor:
    """In logs: distances between confident posteriors span many orders of magnitude."""
    return torch.full_like(distance, most + _TINY).log() - (distance + _TINY).log()
