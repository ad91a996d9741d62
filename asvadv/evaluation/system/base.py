"""One model with its channel, defence, detector and thresholds."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.attacks.victim import as_logits
from asvadv.defenses.detector import l1_distance
from asvadv.errors import AsvadvError
from asvadv.evaluation.enrolments import pack, unpack
from asvadv.evaluation.extension import Extension
from asvadv.evaluation.outcomes import NO_DEFENSE
from asvadv.models.clips import frame_rate_of
from asvadv.padding import length_argument
from asvadv.threats.batch import ENROLMENT, Batch, Inputs

TINY = 1e-30
# Each new shape may compile for minutes. After so many attacks, it runs uncompiled instead.
COMPILING_ATTACKS = 2
_Transform = Callable[[Tensor], Tensor] | None
_Result = TypeVar("_Result")


class Response(NamedTuple):
    """``outputs`` as ``System`` describes them; and what its detector saw, if it has one.

    For a verifier behind a countermeasure, ``parts`` has each one's score less its threshold.
    """

    outputs: Tensor
    distance: Tensor | None = None
    transformed_logits: Tensor | None = None
    parts: Tensor | None = None


@dataclass
class _Compiled:
    respond: Any = None
    attacks: int = 0
    is_on: bool = False
    has_failed: bool = False


class System(nn.Module):
    """Maps inputs by name to ``(batch, classes + stages)``: logits, then a margin for each stage.

    A decision stage, such as a detector, refuses an input whose margin is below 0. In a ``binary``
    task class 1 is acceptance, and ``threshold`` is taken off its logit. With an enrolment among
    the inputs the model gives embeddings, and the score is their cosine, unless the model has
    ``score_embeddings``; or, if it ``takes_pairs``, it scores the waveforms themselves.
    """

    def __init__(
        self,
        model: Any,
        name: str = "model",
        *,
        binary: bool = False,
        threshold: float = 0.0,
        channel: _Transform = None,
        defense: _Transform = None,
        detector: _Transform = None,
        max_distance: float = math.inf,
        defense_name: str = NO_DEFENSE,
    ) -> None:
        super().__init__()
        self.model, self.defense, self.detector, self.channel = model, defense, detector, channel
        self.name, self.defense_name = name, defense_name
        self.binary, self.threshold, self.max_distance = binary, threshold, max_distance
        self.verifies = True  # takes a trial's enrolment
        self.stages = int(detector is not None)
        self.frame_rate = frame_rate_of(model)
        self.gives_probabilities = False
        # Around each call of the model. It must do nothing under no_grad, where verdicts are made.
        self.while_attacked: Callable[[], AbstractContextManager[Any]] = nullcontext
        # For a model with a fixed input: what it does to a short one. It then takes lengths too.
        self.extension: Extension | None = None
        self._compiled = _Compiled()
        self._length_argument = length_argument(model)
        self._takes_pairs = getattr(model, "takes_pairs", False)
        self._scores_itself = self._takes_pairs or hasattr(model, "score_embeddings")

    @property
    def takes_lengths(self) -> bool:
        return self._length_argument is not None or self.extension is not None

    @property
    def scores_by_cosine(self) -> bool:
        return not self._scores_itself

    @property
    def decision(self) -> tuple[float, ...]:
        """All that calibration sets."""
        return self.threshold, self.max_distance

    @contextmanager
    def without_channel(self) -> Iterator[None]:
        channel, self.channel = self.channel, None
        try:
            yield
        finally:
            self.channel = channel

    @contextmanager
    def attacked_within(self, context: Any) -> Iterator[None]:
        """With another ``while_attacked``, for a time."""
        before, self.while_attacked = self.while_attacked, context
        try:
            yield
        finally:
            self.while_attacked = before

    def compiled_for(self, attack: Callable[[], _Result]) -> _Result:
        """Run an attack with its steps through ``torch.compile``; if that fails, without."""
        compiled = self._compiled
        if not compiled.has_failed:
            try:
                compiled.respond = compiled.respond or torch.compile(self.respond, dynamic=True)
                compiled.is_on, compiled.attacks = True, compiled.attacks + 1
                is_done = compiled.attacks > COMPILING_ATTACKS
                with torch.compiler.set_stance("eager_on_recompile") if is_done else nullcontext():
                    return attack()
            except torch.OutOfMemoryError:
                raise
            except Exception:  # if the fault is the model's own, it comes again below
                compiled.has_failed = True
            finally:
                compiled.is_on = False
        return attack()

    def forward(self, inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        is_compiled = self._compiled.is_on and torch.is_grad_enabled()
        return (self._compiled.respond if is_compiled else self.respond)(inputs, lengths).outputs

    def respond(self, inputs: Inputs, lengths: Tensor | None = None) -> Response:
        inputs = self.received(inputs)
        logits = self._logits(inputs, lengths)
        if self.detector is None:
            return Response(logits)
        after = self._logits({**inputs, "audio": self.detector(inputs["audio"].clone())}, lengths)
        if ENROLMENT in inputs:
            distance = l1_distance(logits, after)
        else:
            precise = torch.float32 if logits.device.type == "mps" else torch.float64
            distance = l1_distance(logits.to(precise).softmax(1), after.to(precise).softmax(1))
        margin = detector_margin(distance, self.max_distance)[:, None].to(logits.dtype)
        return Response(torch.cat([logits, margin], 1), distance, after)

    def received(self, inputs: Inputs) -> Inputs:
        """The inputs after the channel."""
        if self.channel is None:
            return inputs
        return {**inputs, "audio": self.channel(inputs["audio"].clone())}

    def raw(self, inputs: Inputs, lengths: Tensor | None = None) -> Any:
        """The model's own outputs, behind the defence. It may change its copy of the audio."""
        wavs = self._defended(inputs)
        if self.extension and lengths is not None:
            wavs = self.extension.of(wavs, lengths)
        lengths = wavs.new_ones(len(wavs)) if lengths is None else lengths
        given = {"audio": wavs, "video": inputs["video"]} if self.frame_rate else wavs
        options = {self._length_argument: lengths} if self._length_argument else {}
        with self.while_attacked():
            outputs = self.model(given, **options)
        # SpeechBrain's encode_batch answers on the model's device, wherever the input is.
        return outputs.to(wavs.device) if isinstance(outputs, Tensor) else outputs

    def embed(self, inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        """``(batch, dims)``, of norm 1."""
        return F.normalize(self._embeddings(inputs, lengths), dim=1)

    def enrol(self, inputs: Inputs) -> Tensor:
        """What is kept of one enrolment utterance, as a single row."""
        if self._takes_pairs:
            return self._defended(inputs)
        return self._embeddings(inputs, None) if self._scores_itself else self.embed(inputs)

    def enrolment(self, enrolled: Sequence[Tensor]) -> Tensor:
        """A speaker's row of the input ``ENROLMENT``, from what ``enrol`` kept."""
        if self._scores_itself:
            return pack([each[0] for each in enrolled])
        return F.normalize(torch.cat(list(enrolled))).mean(0, keepdim=True)

    def _defended(self, inputs: Inputs) -> Tensor:
        wavs = inputs["audio"].clone()
        return wavs if self.defense is None else self.defense(wavs)

    def _embeddings(self, inputs: Inputs, lengths: Tensor | None) -> Tensor:
        found, rows = self.raw(inputs, lengths), len(inputs["audio"])
        shape = tuple(found.shape) if isinstance(found, Tensor) else ()
        if shape[:1] != (rows,) or sum(size > 1 for size in shape[1:]) != 1:
            raise AsvadvError(
                f"a verifier's model must return (batch, dims) embeddings, but for a batch of "
                f"{rows} it gave {shape or type(found).__name__}"
            )
        return found.flatten(1)

    def _trial_scores(self, inputs: Inputs, lengths: Tensor | None) -> Tensor:
        """Either side may have one row for all trials."""
        enrolments = inputs[ENROLMENT]
        if not self._scores_itself:
            return (self.embed(inputs, lengths) * F.normalize(enrolments, dim=1)).sum(1)
        tests = self._defended(inputs) if self._takes_pairs else self._embeddings(inputs, lengths)
        rows, scores = max(len(enrolments), len(tests)), []
        for row, test in zip(enrolments.expand(rows, -1), tests.expand(rows, -1), strict=True):
            enrolled = unpack(row) if self._takes_pairs else torch.stack(unpack(row))
            score = self.model if self._takes_pairs else self.model.score_embeddings
            with self.while_attacked():
                scores.append(score(enrolled, test[None]))
        return torch.cat(scores)

    def logits(self, outputs: Tensor) -> Tensor:
        return outputs[:, : outputs.shape[1] - self.stages]

    def margins(self, outputs: Tensor) -> Tensor:
        return outputs[:, outputs.shape[1] - self.stages :]

    def passes(self, outputs: Tensor) -> Tensor:
        return (self.margins(outputs) >= 0).all(1)

    def for_attack(
        self, batch: Batch, part: str | None = None
    ) -> tuple[Callable[..., Tensor], Batch]:
        """A model and its batch for an attack that knows logits, and nothing of decision stages.

        Of a system that has two models, ``part`` picks one.
        """
        if not self.stages:
            return self, batch
        return self._capped_logits, batch.with_inputs({"label": batch.labels})

    def _capped_logits(self, inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        """A wrong class leads only where no stage refuses, which makes any attack adaptive."""
        outputs = self(inputs, lengths)
        logits, label = self.logits(outputs), inputs["label"][:, None]
        own = logits.gather(1, label)
        capped = logits.minimum(own + self.margins(outputs).amin(1, keepdim=True))
        return capped.scatter(1, label, own)

    def _logits(self, inputs: Inputs, lengths: Tensor | None) -> Tensor:
        if ENROLMENT in inputs:
            scores = self._trial_scores(inputs, lengths)
            return as_logits(scores - self.threshold, len(scores))
        logits = as_logits(self.raw(inputs, lengths), len(inputs["audio"]))
        if self.gives_probabilities:
            logits = logits.clamp_min(TINY).log()
        if not self.threshold:
            return logits
        return torch.stack([logits[:, 0], logits[:, 1] - self.threshold], 1)


def detector_margin(distance: Tensor, limit: float) -> Tensor:
    """In logs: distances between confident posteriors span many orders of magnitude."""
    return torch.full_like(distance, limit + TINY).log() - (distance + TINY).log()
