"""Any model as one that takes audio at 16 kHz and gives a plain tensor."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.data import SAMPLE_RATE
from asvadv.errors import AsvadvError
from asvadv.loaders.class_order import bonafide_second
from asvadv.loaders.outputs import OutputChoice
from asvadv.loaders.script_gradients import ScriptGradients
from asvadv.loaders.signatures import required_arguments
from asvadv.padding import length_argument

_ENROLMENT = re.compile("enrol|ref", re.IGNORECASE)


class Adapter(nn.Module):
    """``(batch, samples)`` to logits or embeddings. The state dict is that of ``model``.

    With a ``score`` it also has the method ``score_embeddings``, by which a ``System`` then scores.
    """

    def __init__(
        self,
        model: Any,
        choice: OutputChoice,
        sample_rate: int = SAMPLE_RATE,
        bonafide_class: int | None = None,
        score: Callable[[Tensor, Tensor], Any] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.score, self.choice = model, score, choice
        self.model_rate, self.bonafide_class = sample_rate, bonafide_class
        self.wrapped_callables = [each for each in (model, score) if each is not None]
        self._attacked = ScriptGradients(model, choice.notes)
        if score is not None:
            self._score_choice = OutputChoice("scores", float("inf"), None, choice.notes)
            self.score_embeddings = self._score_embeddings
        self.register_state_dict_post_hook(_drop_prefix)
        self.register_load_state_dict_pre_hook(_add_prefix)

    def forward(self, wavs: Tensor) -> Tensor:
        return self._answer(wavs, self._resampled(wavs))

    def owners(self) -> list[nn.Module]:
        """The modules whose methods are wrapped, as with SpeechBrain's ``encode_batch``."""
        found = (getattr(each, "__self__", None) for each in self.wrapped_callables)
        return [owner for owner in found if isinstance(owner, nn.Module)]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        for owner in self.owners():
            owner._apply(fn)
        return super()._apply(fn, recurse)

    def _answer(self, wavs: Tensor, *inputs: Any, **options: Any) -> Tensor:
        call = self._attacked if wavs.requires_grad else self.model
        # An array is on the CPU, and SpeechBrain answers on the model's device.
        outputs = self.choice(call(*inputs, **options), len(wavs)).to(wavs.device)
        if self.bonafide_class is None:
            return outputs
        return bonafide_second(outputs, self.bonafide_class)

    def _resampled(self, wavs: Tensor) -> Tensor:
        if self.model_rate == SAMPLE_RATE:
            return wavs
        from torchaudio.functional import resample  # slow to import

        return resample(wavs.contiguous(), SAMPLE_RATE, self.model_rate)

    def _score_embeddings(self, enrolment: Tensor, tests: Tensor) -> Tensor:
        """``(utterances, dims)`` of one speaker and ``(batch, dims)``, to ``(batch,)``."""
        assert self.score is not None
        found = (
            self._score_choice(self.score(enrolment.clone(), t[None].clone()), 1) for t in tests
        )
        return torch.stack([self._one_score(each, len(enrolment)) for each in found]).to(
            tests.device
        )

    def _one_score(self, scores: Tensor, enrolled: int) -> Tensor:
        if scores.numel() not in (1, enrolled):
            raise AsvadvError(
                f"a verifier must give one score for a trial, or one for each of its {enrolled} "
                f"enrolment utterances, but it gave {tuple(scores.shape)}"
            )
        note = "The scores of a speaker's enrolment utterances were averaged."
        if scores.numel() > 1 and note not in self.choice.notes:
            self.choice.notes.append(note)
        return scores.to(torch.promote_types(scores.dtype, torch.float32)).mean()


class PaddedAdapter(Adapter):
    """For a model that takes relative lengths."""

    def __init__(self, model: Any, *settings: Any) -> None:
        super().__init__(model, *settings)
        self._lengths_name = str(length_argument(model))

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        lengths = wavs.new_ones(len(wavs)) if lengths is None else lengths
        return self._answer(wavs, self._resampled(wavs), **{self._lengths_name: lengths})


class PairAdapter(Adapter):
    """A speaker's enrolment waveforms and ``(batch, samples)`` of tests, to ``(batch,)`` scores."""

    takes_pairs = True

    def __init__(self, model: Any, *settings: Any) -> None:
        super().__init__(model, *settings)
        first, second = required_arguments(model)
        is_second = bool(_ENROLMENT.search(second.name)) and not _ENROLMENT.search(first.name)
        self._test_first = is_second or (second.is_list and not first.is_list)
        self._takes_list = (second if self._test_first else first).is_list

    def forward(self, enrolment: Sequence[Tensor], tests: Tensor) -> Tensor:  # type: ignore[override]
        enrolled, scores = [self._resampled(each) for each in enrolment], []
        for test in self._resampled(tests).split(1):
            if self._takes_list:
                found = [self._pair([each.clone() for each in enrolled], test)]
            else:
                found = [self._pair(each[None].clone(), test) for each in enrolled]
            scores.append(self._one_score(torch.cat(found), len(enrolled)))
        return torch.stack(scores)

    def _pair(self, enrolment: Any, test: Tensor) -> Tensor:
        sides = (test.clone(), enrolment) if self._test_first else (enrolment, test.clone())
        return self._answer(test, *sides).flatten()


def parts_of(model: nn.Module) -> nn.ModuleList:
    """A loaded model, and then the modules outside it that hold some of its weights."""
    return nn.ModuleList([model, *(model.owners() if isinstance(model, Adapter) else ())])


def _drop_prefix(_: nn.Module, state: dict[str, Any], prefix: str, __: Any) -> None:
    """A stored audit knows its model by the names of the weights, too."""
    keys = [key for key in state if key.startswith(f"{prefix}model.")]
    state.update({prefix + key.removeprefix(f"{prefix}model."): state.pop(key) for key in keys})


def _add_prefix(adapter: Adapter, state: dict[str, Any], prefix: str, *_: Any) -> None:
    scorers = (f"{prefix}score.",) if isinstance(adapter.score, nn.Module) else ()
    keys = [key for key in state if key.startswith(prefix) and not key.startswith(scorers)]
    state.update({f"{prefix}model.{key.removeprefix(prefix)}": state.pop(key) for key in keys})
